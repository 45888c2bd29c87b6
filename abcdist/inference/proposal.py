"""Where a generation's parameters come from, and the weight that makes up for it.

A proposal picks a model m with probability q(m), then parameters from a density k: that model's
kernel, mixed with a little of its prior. If it is accepted, its weight is

    P(m) / (q(m) * r),    r = k(theta) / prior(theta).

Where k piles up, r is large and the weights are small: simulations there add little. So r may be
capped. A proposal then survives with probability cap / r, before it costs a simulation, and its
weight uses the capped r. One that is dropped, or lies outside the prior, still counts as proposed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from abcdist.arrays import Floats, Integers, Seeds
from abcdist.inference.kernels.product import ProductKernel
from abcdist.problem.priors import Prior
from abcdist.simulators.streams import derive, uniforms

# Each use of a proposal's key takes its own number of that key's stream.
MODEL, SOURCE, SURVIVAL, ACCEPTANCE, SIMULATOR, KERNEL, FIRST_PARAMETER = range(7)


class Perturbation(Protocol):
    def draw(self, keys: Seeds) -> Floats: ...
    def log_density(self, theta: Floats) -> Floats: ...


def draw_from_prior(priors: Sequence[Prior], keys: Seeds) -> Floats:
    theta = np.empty((len(keys), len(priors)))
    for column, prior in enumerate(priors):
        theta[:, column] = prior.quantile(uniforms(keys, FIRST_PARAMETER + column))
    return theta


def log_prior(priors: Sequence[Prior], theta: Floats) -> Floats:
    total = np.zeros(len(theta))
    for prior, values in zip(priors, np.ascontiguousarray(theta.T), strict=True):
        total += prior.log_density(values)
    return total


@dataclass(frozen=True)
class ModelProposal:
    """One model's parameters. With no kernel they come from the prior."""

    kernel: Perturbation | None = None
    prior_share: float = 0.0
    log_cap: float = math.inf

    def draw(self, priors: Sequence[Prior], keys: Seeds) -> tuple[Integers | slice, Floats]:
        """Which of the keys are worth a simulation, and the parameters of those."""
        if self.kernel is None:
            return slice(None), draw_from_prior(priors, keys)
        theta = self.kernel.draw(derive(keys, KERNEL))
        if self.prior_share:
            fresh = np.flatnonzero(uniforms(keys, SOURCE) < self.prior_share)
            if len(fresh):
                theta[fresh] = draw_from_prior(priors, keys[fresh])
        log_priors = log_prior(priors, theta)
        rows = np.flatnonzero(log_priors > -np.inf)
        if self.log_cap < math.inf:
            excess = self._log_ratio(theta.take(rows, axis=0), log_priors[rows]) - self.log_cap
            rows = rows[np.log(uniforms(keys[rows], SURVIVAL)) < -excess]
        return rows, theta.take(rows, axis=0)

    def log_ratio(self, priors: Sequence[Prior], theta: Floats) -> Floats:
        """The logarithm of r, after the cap."""
        if self.kernel is None:
            return np.zeros(len(theta))
        return np.minimum(self._log_ratio(theta, log_prior(priors, theta)), self.log_cap)

    def _log_ratio(self, theta: Floats, log_priors: Floats) -> Floats:
        assert self.kernel is not None
        ratio = self.kernel.log_density(theta) - log_priors
        if not self.prior_share:
            return ratio
        first, second = ratio + math.log1p(-self.prior_share), math.log(self.prior_share)
        return np.maximum(first, second) + np.log(1 + np.exp(-np.abs(first - second)))

    def log_prc_weight(self, priors: Sequence[Prior], theta: Floats, keys: Seeds) -> Floats:
        """PRC's weight: the prior at the particle over the prior at its parent."""
        if not isinstance(self.kernel, ProductKernel):
            return np.zeros(len(theta))
        parents, space = self.kernel.parents(derive(keys, KERNEL)), self.kernel.coordinates
        ratio = log_prior(priors, theta) - space.log_jacobian(theta)
        ratio -= log_prior(priors, parents) - space.log_jacobian(parents)
        return np.where(np.isfinite(ratio), ratio, 0.0)  # a parent may round to just outside


@dataclass(frozen=True)
class Proposal:
    model_shares: Floats
    parts: tuple[ModelProposal, ...]

    def models(self, keys: Seeds) -> Integers:
        edges = np.cumsum(self.model_shares)[:-1]
        return np.searchsorted(edges, uniforms(keys, MODEL))
