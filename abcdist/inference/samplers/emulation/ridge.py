"""Ridge regressions whose penalty follows the noise.

A normal prior on the slopes is a penalty in proportion to the variance of the errors. A fixed
penalty would flatten the slopes that are known best, and so blur a posterior that is thin in some
direction. So the points are turned to their canonical directions, in which the errors are
uncorrelated, and each of those is penalised by the share of its variance that is not explained.
"""

from __future__ import annotations

import numpy as np

from abcdist.arrays import Floats

_LEAST_SHARE = 1e-3  # keeps the slopes finite where covariates are collinear


def ridge_regressions(
    moments: Floats, size: int, counts: Floats, penalty: float
) -> tuple[Floats, Floats, Floats]:
    """For each component: the slopes, the errors' covariance, and the degrees of freedom spent.

    ``moments`` are covariances of ``size`` covariates and then the points, from ``counts`` cases.
    Where nothing is explained, the penalty is worth that many cases with a slope of 0.
    """
    total, full = moments[:, size:, size:], (penalty / counts)[:, None, None]
    spreads, axes = np.linalg.eigh(moments[:, :size, :size])
    spreads, cross = np.maximum(spreads, 0.0)[:, :, None], axes.mT @ moments[:, :size, size:]

    # The unexplained shares, from a fit with next to no penalty.
    root = np.linalg.cholesky(total + np.eye(total.shape[1]) * (1e-9 * np.abs(total) + 1e-20))
    whitened, damped = cross @ np.linalg.inv(root).mT, spreads + _LEAST_SHARE * full
    explained, directions = np.linalg.eigh(whitened.mT @ (whitened / damped))
    freedom = np.maximum(counts - 1 - (spreads / damped).sum(axis=(1, 2)), 1.0)
    shares = np.clip((1 - explained) * (counts / freedom)[:, None], _LEAST_SHARE, 1.0)

    penalties, back = full * shares[:, None, :], (root @ directions).mT
    turned = (whitened @ directions) / (spreads + penalties)
    slopes, held = turned @ back, (turned * np.sqrt(penalties)) @ back
    fitted = slopes.mT @ cross
    errors = total - fitted - fitted.mT + slopes.mT @ (spreads * slopes) + held.mT @ held
    return (axes @ slopes).mT, errors, (spreads / (spreads + penalties)).sum(axis=1).mean(axis=1)
