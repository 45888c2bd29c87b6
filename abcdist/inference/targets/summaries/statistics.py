"""Statistics of spread, shape and dependence, which no comparison point by point can see.

Those of series follow Wood (2010): autocorrelations, and the distribution of the increments. Each
function gives columns with a row for each simulation. It sums only along the last axis, so that a
row does not depend on its neighbours.
"""

from __future__ import annotations

import itertools

import numpy as np

from abcdist.arrays import Floats

# The extremes are sufficient for the ends of a bounded law, and the rest resist heavy tails.
_LEVELS = np.array([0, 0.03, 0.1, 0.25, 0.375, 0.5, 0.625, 0.75, 0.9, 0.97, 1])
_LAGS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32)
_SHORT_LAGS = (1, 2, 3)
_ALMOST_ONE = 1 - 1e-9  # keeps Fisher's transform of a correlation finite


def of_draws(draws: Floats) -> list[Floats]:
    """For (rows, components, draws). Any order of the draws gives the same, but for rounding."""
    components = [np.ascontiguousarray(draws[:, k]) for k in range(draws.shape[1])]
    columns = [column for values in components for column in _of_distribution(values)]
    for first, second in itertools.combinations(map(_standard, components), 2):
        columns.append(_fisher((first * second).mean(axis=1)))
    return columns


def of_series(values: Floats) -> list[Floats]:
    """For (rows, times)."""
    steps, standard = np.diff(values, axis=1), _standard(values)
    columns = [*_of_distribution(values), *_of_distribution(steps)]
    columns += [_lagged(standard, standard, lag) for lag in _LAGS if 3 * lag <= values.shape[1]]
    # Clustered volatility shows in the sizes, and a nonlinear map in the squares against what
    # follows them.
    standard_steps = _standard(steps)
    for own in (standard_steps, _standard(np.abs(standard)), _standard(np.abs(standard_steps))):
        columns += [_lagged(own, own, lag) for lag in _SHORT_LAGS]
    squares = _standard(standard * standard)
    return [*columns, _lagged(squares, standard, 1), _lagged(standard, squares, 1)]


def of_transitions(values: Floats) -> list[Floats]:
    """The regression of each value on the one before, through 0 and with an intercept: its slope,
    and the size of its errors. They are what a linear Markov process's likelihood depends on."""
    before, after = values[:, :-1], values[:, 1:]
    columns = [_root_mean_square(values)]
    for centred in (False, True):
        x, y = (one - centred * one.mean(axis=1, keepdims=True) for one in (before, after))
        slopes = _divided((x * y).sum(axis=1, keepdims=True), (x * x).sum(axis=1))
        columns += [slopes[:, 0], _root_mean_square(y - slopes * x)]
    return columns


def of_pair(first: Floats, second: Floats) -> list[Floats]:
    """How two series at the same times move together, and which of them leads."""
    one, other = _standard(first), _standard(second)
    steps = _standard(np.diff(first, axis=1)) * _standard(np.diff(second, axis=1))
    together = [_fisher((one * other).mean(axis=1)), _fisher(steps.mean(axis=1))]
    return [*together, _lagged(one, other, 1), _lagged(other, one, 1)]


def of_residuals(residuals: Floats) -> list[Floats]:
    """The size of the noise about a trend, and its dependence."""
    size, steps = _root_mean_square(residuals), np.diff(residuals, axis=1)
    unit = _divided(residuals, size)
    sizes = [size, np.abs(residuals).mean(axis=1), _root_mean_square(steps)]
    return [*sizes, _lagged(unit, unit, 1), _lagged(unit, unit, 2)]


def _of_distribution(values: Floats) -> list[Floats]:
    ordered = np.sort(values, axis=1)
    last, standard = ordered.shape[1] - 1, _standard(ordered)
    mean, squares = ordered.mean(axis=1), standard * standard
    return [
        mean,
        ordered.std(axis=1),
        np.abs(ordered - ordered[:, last // 2, None]).mean(axis=1),
        ordered[:, last - last // 4] - ordered[:, last // 4],
        (squares * standard).mean(axis=1),
        (squares * squares).mean(axis=1),
        # With the mean, the mean logarithm is sufficient for a gamma law.
        np.log(np.where(ordered == 0, 1.0, np.abs(ordered))).mean(axis=1),
        (ordered == 0).mean(axis=1),
        *(ordered[:, rank] for rank in np.unique(np.rint(_LEVELS * last).astype(int))),
    ]


def _root_mean_square(values: Floats) -> Floats:
    return np.sqrt((values * values).mean(axis=1))


def _divided(values: Floats, sizes: Floats) -> Floats:
    return values / np.where(sizes > 0, sizes, 1.0)[:, None]


def _standard(values: Floats) -> Floats:
    centred = values - values.mean(axis=1, keepdims=True)
    return _divided(centred, _root_mean_square(centred))


def _lagged(earlier: Floats, later: Floats, lag: int) -> Floats:
    return _fisher((earlier[:, :-lag] * later[:, lag:]).sum(axis=1) / earlier.shape[1])


def _fisher(correlations: Floats) -> Floats:
    return np.arctanh(np.clip(correlations, -_ALMOST_ONE, _ALMOST_ONE))
