"""Frozen multivariate distributions from ``scipy.stats``. They are stored as their numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import InputError
from abcdist.stats.distributions.multivariate import (
    Dirichlet,
    GaussianMixture,
    Multivariate,
    MultivariateT,
    NormalInverseGamma,
)


def _factor(matrix: Floats) -> Floats:
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        raise InputError(
            "has a singular covariance. Give a prior to the parameters that are free, and compute "
            "the others in the model."
        ) from None


def _kernel_density(points: Floats, weights: Floats, covariance: Floats) -> Multivariate:
    kept = weights > 0
    factors = np.broadcast_to(_factor(covariance), (kept.sum(), *covariance.shape))
    return GaussianMixture(weights[kept], points.T[kept], factors)


# For each, how to read its arguments from scipy's object, and how to build it from them.
_KINDS: dict[str, tuple[Callable[[Any], Any], Callable[..., Multivariate]]] = {
    "multivariate_normal": (
        lambda frozen: (frozen.mean, frozen.cov),
        lambda mean, cov: GaussianMixture(np.ones(1), mean[None], _factor(cov)[None]),
    ),
    "multivariate_t": (
        lambda frozen: (frozen.loc, frozen.shape, frozen.df),
        lambda loc, shape, df: MultivariateT(float(df), loc, _factor(shape)),
    ),
    "dirichlet": (lambda frozen: (frozen.alpha,), lambda alpha: Dirichlet(list(alpha))),
    "normal_inverse_gamma": (
        lambda frozen: frozen._shapes,
        lambda *numbers: NormalInverseGamma(*map(float, numbers)),
    ),
    "gaussian_kde": (lambda kde: (kde.dataset, kde.weights, kde.covariance), _kernel_density),
}


def described(given: object) -> Mapping[str, Any] | None:
    """The stored form, if this is a multivariate distribution of scipy's, or is such a form."""
    if isinstance(given, Mapping):
        return given if str(given.get("scipy")) in _KINDS else None
    ancestors = [kind.__name__ for kind in type(given).__mro__]
    if not {"multi_rv_frozen", "multi_rv_generic", "gaussian_kde"} & set(ancestors):
        return None
    name = "gaussian_kde" if "gaussian_kde" in ancestors else ancestors[0].removesuffix("_frozen")
    if "multi_rv_generic" in ancestors:
        raise InputError("needs its arguments, as in stats.multivariate_normal(mean, cov).")
    if name not in _KINDS:
        raise InputError(
            f"is stats.{name}, whose values are not free to vary one by one. Choose from "
            f"{', '.join(_KINDS)}, or state it as a hierarchy: a multinomial is "
            'a = "binomial(n, p)" and b = "binomial(n - a, q)".'
        )
    arguments = [np.asarray(one, dtype=float) for one in _KINDS[name][0](given)]
    if not all(np.isfinite(one).all() for one in arguments):
        raise InputError(f"is stats.{name} with an argument that is not finite.")
    if name == "normal_inverse_gamma" and any(one.ndim for one in arguments):
        raise InputError("holds several distributions. Give each pair its own prior.")
    return {"scipy": name, "arguments": [one.tolist() for one in arguments]}


def built(description: Mapping[str, Any]) -> Multivariate:
    arguments = [np.array(one, dtype=float) for one in description["arguments"]]
    return _KINDS[description["scipy"]][1](*arguments)
