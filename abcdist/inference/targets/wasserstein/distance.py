"""The mean distance between simulated and observed draws, paired so that it is least.

This is the Wasserstein distance of order 1. A draw is a number, or a row of a table. Numbers are
paired in order of size, and rows by solving the assignment problem exactly.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.errors import InputError
from abcdist.inference.targets.abc import ABCTarget
from abcdist.inference.targets.distances import Distance
from abcdist.jit.function import CompiledFunction
from abcdist.models.measurements import Measurements
from abcdist.problem.bound import BoundProblem

_ASSIGNMENT = CompiledFunction(f"{__package__}.templates:assignment", "", 1)
_HUGE = 1e150  # beyond this, squares would overflow


@dataclass(frozen=True)
class Wasserstein(Distance):
    def __call__(self, outputs: Floats, data: Measurements) -> Floats:
        each = [self._of_one(outputs, data, places) for places in _samples(data)]
        return sum(each[1:], each[0]) / len(each)

    def _of_one(self, outputs: Floats, data: Measurements, places: Integers) -> Floats:
        simulated, observed = outputs.take(places, axis=1), data.values[places]
        count, components = places.shape
        if components == 1:
            with np.errstate(all="ignore"):
                return np.abs(np.sort(simulated[:, :, 0]) - np.sort(observed[:, 0])).mean(axis=1)
        distances = np.full(len(outputs), np.nan)
        rows = np.flatnonzero((np.abs(simulated) < _HUGE).all(axis=(1, 2)))
        _ASSIGNMENT(
            simulated=simulated.take(rows, axis=0), observed=observed, rows=len(rows), count=count,
            components=components, costs=np.empty(count * count), reals=np.empty(3 * (count + 1)),
            wholes=np.empty(3 * (count + 1), np.int64), out=(found := np.empty(len(rows))),
        )  # fmt: skip
        distances[rows] = found
        return distances


@dataclass(frozen=True)
class WassersteinABC(ABCTarget):
    distance: Distance = Wasserstein()

    def check_problem(self, problem: BoundProblem) -> None:
        if max(map(len, _samples(problem.data)), default=0) < 2:
            raise InputError(
                "is 'wasserstein', which compares samples, but the data hold fewer than two "
                "complete draws. Give a list of numbers, or a table with a row for each draw.",
                "distance",
            )


@functools.lru_cache(8)
def _samples(data: Measurements) -> list[Integers]:
    """A study has one for each time of each experiment, of the observables measured there."""
    if data.study is None:
        return [] if data.shape is None else [_draws(data)]
    clock, samples = np.zeros(data.size) if data.times is None else data.times, []
    for part in data.study.parts():
        for own in (part[clock[part] == time] for time in np.unique(clock[part])):
            measured = np.unique(data.observables[own[~np.isnan(data.values[own])]])
            columns = [own[data.observables[own] == observable] for observable in measured]
            if columns:
                places = np.column_stack([each[: min(map(len, columns))] for each in columns])
                samples.append(places[~np.isnan(data.values[places]).any(axis=1)])
    return [places for places in samples if len(places)]


def _draws(data: Measurements) -> Integers:
    """The places of the draws that have no missing value, as (draws, components)."""
    shape = data.shape or (1,)
    one_record = data.names is not None and len(shape) == 1
    places = np.arange(data.size).reshape(1 if one_record else shape[0], -1)
    return places[~np.isnan(data.values[places]).any(axis=1)]
