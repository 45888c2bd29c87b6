"""Coordinates with their bounds moved to infinity.

A parameter that the data leave free is uniform between its bounds, which a bell curve fits badly:
with 30 of them, most draws would fall outside. Its logit is nearly normal. But a straight ridge
would be bent by that, so the logit is taken only where it improves the fit.
"""

from __future__ import annotations

import numpy as np

from abcdist.arrays import Flags, Floats

_LEAST_GAIN = 0.04  # in mean log density. A uniform coordinate gains 0.16


def to_logits(points: Floats, flags: Flags, bounds: Floats) -> Floats:
    """With one bound, a logit is the log distance to it."""
    logits = points.copy()
    for k in np.flatnonzero(flags):
        logits[:, k] = _logit(points[:, k], *bounds[:, k])[0]
    return logits


def _logit(values: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    # A point on or beyond a bound is put a rounding error inside it.
    above, below = (
        np.log(np.maximum(sign * (values - bound), max(1e-16 * abs(bound), 1e-300)))
        if np.isfinite(bound)
        else np.zeros(len(values))
        for sign, bound in ((1, low), (-1, high))
    )
    log_width = np.log(high - low) if np.isfinite(high - low) else 0.0
    return above - below, log_width - above - below


def worth_logits(points: Floats, weights: Floats, bounds: Floats) -> Flags:
    """The coordinates that are closer to normal as logits, given all the other coordinates."""
    flags, dimensions = np.isfinite(bounds).any(axis=0), points.shape[1]
    if not flags.any() or 1 / (weights**2).sum() < 5 * dimensions + 20:
        return np.zeros(dimensions, dtype=bool)
    logits, log_slopes = points.copy(), np.zeros(points.shape)
    for k in np.flatnonzero(flags):
        logits[:, k], log_slopes[:, k] = _logit(points[:, k], *bounds[:, k])
    (plain, plain_sds), (bent, bent_sds) = (_standard(each, weights) for each in (points, logits))
    precision = np.linalg.inv(np.einsum("ni,nj->ij", plain, plain) + 1e-12 * np.eye(dimensions))
    # The share of each logit's variance that a regression on the other coordinates explains.
    cross, own = np.einsum("ni,nk->ik", plain, bent), np.diag(precision)
    solved = np.einsum("ij,jk->ik", precision, cross)
    explained = (cross * solved).sum(axis=0) - np.diag(solved) ** 2 / own
    with np.errstate(all="ignore"):
        gains = np.log(plain_sds / bent_sds) - 0.5 * np.log(own * (1 - explained))
        return flags & (gains + (weights[:, None] * log_slopes).sum(axis=0) > _LEAST_GAIN)


def _standard(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Weighted columns of length 1, and the sds."""
    centred = (points - (weights[:, None] * points).sum(axis=0)) * np.sqrt(weights)[:, None]
    sds = np.sqrt((centred**2).sum(axis=0)) + 1e-300
    return centred / sds, sds
