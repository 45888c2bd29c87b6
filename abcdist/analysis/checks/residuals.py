"""A posterior predictive test (Gelman, Meng and Stern 1996), from the stored simulations.

If the model is right, the data are one more simulation from the posterior. Each measurement is
ranked among its simulations, and the rank turned into a normal score, so that counts and skewed
noise are judged alike. The scores of each series give a few statistics: their size, their mean, the
correlation of neighbours, and slow drift. The data fail if their most extreme statistic is beyond
that of nearly every simulation, which allows for the number of statistics and their dependence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.inference.population import Population
from abcdist.models.measurements import Measurements
from abcdist.stats.weights import effective_sample_size, normalised, systematic

_CHANCE = 0.005  # of a false alarm, at most: the data have shaped the posterior, which lowers it
_LEAST_SIMULATIONS, _MOST_SIMULATIONS = 40, 1000
_MOST_VALUES = 2_000_000  # to rank, which takes a few tenths of a second
_LEAST_POINTS = 6  # for a pattern
_STRETCHES = 6  # enough to follow a curve with a few bends, and few enough to average out noise
_WILD = 1.25  # times the largest deviation in any simulation, for one measurement to fail alone


@dataclass(frozen=True)
class _Statistic:
    values: Floats  # the data's, and then each simulation's. High is bad
    finding: str


def check(data: Measurements, population: Population) -> str:
    """How the data differ from the simulations, as the end of a sentence; empty if they do not."""
    present = np.flatnonzero(np.isfinite(data.values))
    simulated = _simulations(population, present)
    if len(simulated) < _LEAST_SIMULATIONS:
        return ""
    table = np.vstack([data.values[present], simulated])
    statistics = list(_statistics(data, present, table))
    values = np.array([statistic.values for statistic in statistics]).T
    spreads = values[1:].std(axis=0)
    scores = (values - values[1:].mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)
    # Few simulations cannot show so rare a score, so a normal one's is the least that counts. It is
    # raised for the error of their standard deviation.
    normal = NormalDist().inv_cdf(1 - _CHANCE / len(statistics)) * (1 + 10 / len(simulated))
    limit = max(np.quantile(scores[1:].max(axis=1), 1 - _CHANCE, method="higher"), normal)
    if (failed := np.flatnonzero(scores[0] > limit)).size:
        return statistics[failed[scores[0, failed].argmax()]].finding
    sds = table.std(axis=0)
    deviations = np.abs(table - np.median(table, axis=0)) / np.where(sds > 0, sds, np.inf)
    if deviations[0].max() > _WILD * deviations[1:].max():
        return f"{data.label(present[deviations[0].argmax()])} lies far beyond all of them"
    return ""


def _simulations(population: Population, present: Integers) -> Floats:
    """Equally weighted, and no more of them than they are worth."""
    if not len(outputs := population.outputs):
        return outputs
    rows = np.flatnonzero(np.isfinite(outputs[:, present]).all(axis=1))
    log_weights = population.log_weights[rows]
    most = min(_MOST_SIMULATIONS, max(_MOST_VALUES // len(present), _LEAST_SIMULATIONS))
    count = min(round(effective_sample_size(log_weights)), most)
    if not count:
        return np.empty((0, len(present)))
    return outputs[np.ix_(rows[systematic(normalised(log_weights), count)], present)]


def _statistics(data: Measurements, present: Integers, table: Floats) -> Iterator[_Statistic]:
    scores, series = _normal_scores(table), data.observables[present]
    # Without times the order of the data may mean nothing, so they go in order of prediction.
    order = table[1:].mean(axis=0) if data.times is None else data.times[present]
    along = "from low predictions to high" if data.times is None else "in time"
    if data.study:  # one experiment after another
        order = data.study.numbers[present] * len(order) + np.unique(order, return_inverse=True)[1]
        along = "in time or dose"
    neighbours = []
    for index in np.unique(series):
        own = scores[:, series == index]
        subject = f"the residuals of {data.names[index]}" if data.names else "the residuals"
        yield _Statistic(_size(own), f"{subject} are too large")
        yield _Statistic(own.mean(axis=1), f"{subject} lie mostly above 0")
        yield _Statistic(-own.mean(axis=1), f"{subject} lie mostly below 0")
        if (means := _by_place(own, order[series == index])).shape[1] >= _LEAST_POINTS:
            neighbours.append(_correlation(means))
            yield _Statistic(neighbours[-1], f"{subject} come in runs {along}")
        if means.shape[1] >= 3 * _STRETCHES:
            yield _Statistic(_drift(means), f"{subject} come in runs {along}")
        experiments = data.experiment_numbers[present][series == index]
        if np.ptp(experiments):
            offsets = _size(_by_place(own, experiments.astype(float)))
            yield _Statistic(offsets, f"{subject} lean to one side within experiments")
    if np.ptp(series):
        yield _Statistic(_size(scores), "the residuals are too large")
    if len(neighbours) > 1:
        yield _Statistic(sum(neighbours[1:], neighbours[0]), f"the residuals come in runs {along}")


def _normal_scores(table: Floats) -> Floats:
    """Of each value's rank in its column. Ties share their mean rank."""
    count, normal = len(table), NormalDist()
    by_half_rank = np.array([normal.inv_cdf(half / (2 * count)) for half in range(1, 2 * count)])
    scores = np.empty(table.shape[::-1])
    for place, (column, ordered) in enumerate(zip(table.T, np.sort(table.T), strict=True)):
        ranks = ordered.searchsorted(column, "left") + ordered.searchsorted(column, "right")
        scores[place] = by_half_rank[ranks - 1]
    return scores.T


def _size(scores: Floats) -> Floats:
    """The cube root makes a mean square nearly normal."""
    return np.cbrt(np.mean(scores**2, axis=1))


def _by_place(scores: Floats, places: Floats) -> Floats:
    """One score for each place, in order. Replicates are pooled, since they are stored sorted."""
    order = np.argsort(places, kind="stable")
    _, starts, counts = np.unique(places[order], return_index=True, return_counts=True)
    return np.add.reduceat(scores[:, order], starts, axis=1) / np.sqrt(counts)


def _correlation(scores: Floats) -> Floats:
    """Between neighbours. Fisher's transformation makes it nearly normal, with a variance of 1."""
    products = np.sum(scores[:, 1:] * scores[:, :-1], axis=1)
    return np.arctanh(products / _squares(scores)) * math.sqrt(scores.shape[1])


def _drift(scores: Floats) -> Floats:
    """The means of long stretches, against the scatter within them. In a long series this finds a
    bias that is too slight to correlate neighbours."""
    stretches = np.array_split(scores, _STRETCHES, axis=1)
    between = sum(each.sum(axis=1) ** 2 / each.shape[1] for each in stretches)
    within = sum(_squares(each - each.mean(axis=1, keepdims=True)) for each in stretches)
    # Scores without scatter, as of counts that are nearly all 0, count as having a little.
    return np.cbrt(between / (within + 1))


def _squares(scores: Floats) -> Floats:
    return np.maximum(np.sum(scores**2, axis=1), np.finfo(float).tiny)
