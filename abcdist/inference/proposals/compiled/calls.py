"""The compiled sums as functions of ordinary arrays."""

from __future__ import annotations

import numpy as np

from abcdist.arrays import Floats
from abcdist.jit.function import CompiledFunction

_WIDTH = 16
_NAMES = ("product_density", "mixture_density", "maximisation", "expectation")
_PRODUCT, _MIXTURE, _MAXIMISATION, _EXPECTATION = (
    CompiledFunction(f"{__package__}.templates:{name}", "", _WIDTH) for name in _NAMES
)


def prepare_products() -> None:
    _PRODUCT.prepare()


def prepare_mixtures() -> None:
    _MIXTURE.prepare()
    prepare_fits()


def prepare_fits() -> None:
    _MAXIMISATION.prepare()
    _EXPECTATION.prepare()


def _padded(values: Floats) -> Floats:
    """With zeros added along the last axis, up to a whole number of blocks."""
    count = values.shape[-1]
    padded = np.zeros((*values.shape[:-1], -(-count // _WIDTH) * _WIDTH))
    padded[..., :count] = values
    return padded


def _in_blocks(points: Floats) -> dict[str, Floats | int]:
    dimensions = points.shape[1]
    blocks = _padded(points.T).reshape(dimensions, -1, _WIDTH).transpose(1, 0, 2)
    return {"points": np.ascontiguousarray(blocks), "blocks": len(blocks), "dimensions": dimensions}


def product_density(
    points: Floats, centres: Floats, weights: Floats, widths: Floats, continuous: int, boxes: bool
) -> Floats:
    out = _padded(np.empty(len(points)))
    _PRODUCT(
        **_in_blocks(points), continuous=continuous, boxes=int(boxes), centres=centres,
        weights=weights, count=len(weights), inverse_widths=1 / widths, out=out,
    )  # fmt: skip
    return out[: len(points)]


def mixture_density(
    points: Floats, means: Floats, factors: Floats, offsets: Floats, continuous: int
) -> Floats:
    out, scratch = _padded(np.empty(len(points))), np.empty((points.shape[1], _WIDTH))
    _MIXTURE(
        **_in_blocks(points), continuous=continuous, means=means, factors=factors,
        offsets=offsets, count=len(offsets), scratch=scratch, out=out,
    )  # fmt: skip
    return out[: len(points)]


class WeightedPoints:
    """The two steps of expectation-maximisation. ``shares`` is (components, points)."""

    def __init__(self, points: Floats, weights: Floats) -> None:
        self._count, self._dimensions = points.shape
        self._arguments = {**_in_blocks(points), "weights": _padded(weights)}

    def moments(self, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """The mass, mean and covariance of each component."""
        count, size = len(shares), self._dimensions
        masses, means = np.empty(count), np.empty((count, size))
        covariances = np.empty((count, size, size))
        _MAXIMISATION(
            **self._arguments, shares=_padded(shares), count=count,
            masses=masses, means=means, covariances=covariances,
        )  # fmt: skip
        return masses, means, covariances

    def shares(self, masses: Floats, means: Floats, factors: Floats) -> tuple[Floats, float]:
        """The shares that these components give, and their log likelihood but for a constant."""
        shares, out = _padded(np.empty((len(masses), self._count))), np.empty(1)
        _EXPECTATION(
            **self._arguments, shares=shares, count=len(masses), masses=masses, means=means,
            factors=factors, scratch=np.empty((self._dimensions, _WIDTH)), out=out,
        )  # fmt: skip
        return shares[:, : self._count], float(out[0])
