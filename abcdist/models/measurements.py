"""The data as one flat vector of measurements, each with its observable and its time.

Every simulator returns a row in the order of this vector, so distances, noise and diagnostics
compare position by position. Observables need not share their times. Users think of most data as
an array, though, so their functions, the exports and the archive see it as a `Rectangle`. A study
of several experiments stays a vector.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from abcdist.arrays import Array, Flags, Floats, Integers
from abcdist.models.experiments import Experiment, Study

# The units in which dates may be counted.
SECONDS_PER_UNIT = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800}


@dataclass(frozen=True, eq=False)
class Rectangle:
    """Measurements in the array that users give and get."""

    values: Floats
    times: Floats | None = None  # along the first axis
    columns: tuple[str, ...] | None = None  # along the last axis
    source: Measurements | None = field(default=None, repr=False)  # if they are more than this

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape


@dataclass(frozen=True, eq=False)
class Limits:
    """Of detection. A value at or beyond its limit is censored, and is stored as that limit.

    So the floor of a cell ``<2`` is the last float below 2, and a measured 2 stays apart from it.
    """

    floors: Floats  # -inf where there is none
    ceilings: Floats

    def take(self, indices: Integers) -> Limits:
        return Limits(self.floors[indices], self.ceilings[indices])

    def censors(self, values: Floats) -> Flags:
        return (values <= self.floors) | (values >= self.ceilings)


@dataclass(frozen=True)
class RowKeys:
    """What a table has besides its times, by which a simulator's own rows are matched to it."""

    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by header, for each row
    index: str | None = None  # the header of those that were a data frame's index
    time: str = ""  # the header of the times
    dated: bool | None = None  # whether times count from the first date. None if that is unknown
    groups: tuple[str, ...] = ()  # headers that look like groups, and were not declared


@dataclass(frozen=True, eq=False)
class Measurements:
    """In order of experiment, and then of time if they have times. One repeats for replicates."""

    values: Floats  # NaN where missing, or only asked for
    observables: Integers  # for each measurement, the number of its observable
    names: tuple[str, ...] | None = None  # of the observables
    times: Floats | None = None  # for each measurement
    shape: tuple[int, ...] | None = None  # of the user's array. None if they are ragged
    study: Study | None = None
    row_inputs: Mapping[str, Floats] = field(default_factory=dict)  # for each measurement
    limits: Limits | None = None
    keys: RowKeys = field(default_factory=RowKeys)

    @classmethod
    def from_array(
        cls, values: Floats, times: Floats | None = None, columns: Sequence[str] | None = None
    ) -> Measurements:
        """The cells of a `Rectangle`, in C order. Without times or columns they are one series."""
        per_time = 1 if times is None else math.prod(values.shape[1:])
        return cls(
            values.ravel(),
            np.arange(values.size) % (len(columns) if columns else per_time),
            None if columns is None else tuple(columns),
            None if times is None else np.repeat(times, per_time),
            values.shape,
        )

    @classmethod
    def blank(
        cls,
        shape: tuple[int, ...],
        times: Floats | None = None,
        columns: Sequence[str] | None = None,
    ) -> Measurements:
        """Measurements without values, to ask a simulator for."""
        return cls.from_array(np.full(shape, np.nan), times, columns)

    @classmethod
    def from_entries(cls, arrays: Mapping[str, Floats]) -> Measurements:
        """Names lie along the last axis. Entries of different shapes stand one after another."""
        if len({array.shape for array in arrays.values()}) == 1:
            return cls.from_array(np.stack(list(arrays.values()), axis=-1), None, tuple(arrays))
        observables = np.repeat(np.arange(len(arrays)), [each.size for each in arrays.values()])
        return cls(np.concatenate([a.ravel() for a in arrays.values()]), observables, tuple(arrays))

    @classmethod
    def on_grid(cls, times: Floats, names: Sequence[str]) -> Measurements:
        """Blank measurements of each of these observables at each of these times."""
        return cls.blank((len(times), len(names)), times, names)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def observable_count(self) -> int:
        return len(self.names) if self.names else int(self.observables.max(initial=0)) + 1

    def series(self) -> list[Integers]:
        """For each observable, the indices of its measurements."""
        counts = np.bincount(self.observables, minlength=self.observable_count)
        return np.split(np.argsort(self.observables, kind="stable"), np.cumsum(counts)[:-1])

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        return self.study.experiments if self.study else (Experiment(),)

    @property
    def experiment_numbers(self) -> Integers:
        return self.study.numbers if self.study else np.zeros(self.size, dtype=np.int64)

    def course_numbers(self) -> Integers:
        """The same for the measurements of one observable in one experiment."""
        return self.experiment_numbers * self.observable_count + self.observables

    def time_points(self) -> tuple[Floats, Integers]:
        """The times at which to report every observable, and which of them each measurement is.

        A time is listed as often as its most replicated observable needs, so no two measurements
        of one observable share a point. Each experiment has its own, one after another.
        Measurements without times are all at time 0.
        """
        return self._time_points

    @functools.cached_property
    def _time_points(self) -> tuple[Floats, Integers]:
        times = np.zeros(self.size) if self.times is None else self.times
        distinct, which = np.unique(times, return_inverse=True)
        if self.study:
            pairs, which = np.unique(
                self.study.numbers * len(distinct) + which, return_inverse=True
            )
            distinct = distinct[pairs % len(distinct)]
        replicates = np.empty(self.size, dtype=np.int64)
        for indices in self.series():
            own = which[indices]
            replicates[indices] = np.arange(len(own)) - np.searchsorted(own, own)
        counts = np.zeros(len(distinct), dtype=np.int64)
        np.maximum.at(counts, which, replicates + 1)
        return np.repeat(distinct, counts), (np.cumsum(counts) - counts)[which] + replicates

    def experiment_times(self) -> list[Floats]:
        """`time_points` for each experiment."""
        times, points = self.time_points()
        if self.study is None:
            return [times]
        return np.split(times, [points[part].min() for part in self.study.parts()[1:]])

    def label(self, index: int) -> str:
        """One measurement, in words."""
        where = [self.names[self.observables[index]]] if self.names else []
        if self.times is not None:
            time = float(self.times[index])
            where.append(f"at time {time:.4g}" if abs(time) < 1e4 else f"at time {time:,.0f}")
        if self.study and (experiment := str(self.experiments[self.study.numbers[index]])):
            where.append(f"({experiment})")
        place = np.unravel_index(index, self.shape or (self.size,))
        return " ".join(where) or f"value {', '.join(str(number + 1) for number in place)}"

    def with_values(self, values: Floats) -> Measurements:
        return replace(self, values=np.reshape(values, self.size))

    def at_times(self, times: Floats) -> Measurements:
        """Blank measurements of every observable at each of ``times``."""
        blank = Measurements.blank((len(times), self.observable_count), times, self.names)
        return self.lend_inputs(blank)

    def in_experiments(
        self, times: Mapping[Experiment, Mapping[str, Floats | None]], names: tuple[str, ...]
    ) -> Measurements:
        """Blank measurements in these experiments, of each observable at its own times, if any."""
        rows = [
            (number, time, names.index(name))
            for number, courses in enumerate(times.values())
            for name, own in courses.items()
            for time in ([0.0] if own is None else own.tolist())
        ]
        numbers, clock, observables = map(np.array, zip(*rows, strict=True))
        order = np.lexsort((clock, numbers))
        like = self.study or Study((), numbers)
        blank = Measurements(
            np.full(len(rows), np.nan),
            observables[order],
            names,
            None if self.times is None else clock[order],
            study=replace(like, experiments=tuple(times), numbers=numbers[order]),
            keys=RowKeys(time=self.keys.time, dated=self.keys.dated),
        )
        return self.lend_inputs(blank)

    def lend_inputs(self, wanted: Measurements) -> Measurements:
        """``wanted`` with the row inputs that these have at the nearest time.

        They come from the same observable and experiment, or failing that from any.
        """
        if not self.row_inputs:
            return wanted
        lent = {name: np.full(wanted.size, np.nan) for name in self.row_inputs}
        courses, numbers = wanted.course_numbers(), self.experiment_numbers
        clock, asked = (
            np.zeros(each.size) if each.times is None else np.minimum(each.times, 1e300)
            for each in (self, wanted)
        )
        for course in np.unique(courses):
            indices = np.flatnonzero(courses == course)
            experiment, observable = divmod(int(course), wanted.observable_count)
            if self.names and wanted.names:
                name = wanted.names[observable]
                observable = self.names.index(name) if name in self.names else -1
            likeness = [_likeness(one, wanted.experiments[experiment]) for one in self.experiments]
            merit = 4 * (self.observables == observable) + np.array(likeness)[numbers]
            for name, values in self.row_inputs.items():
                if len(known := np.flatnonzero(~np.isnan(values))):
                    best = known[merit[known] == merit[known].max()]
                    lent[name][indices] = values[best[_nearest(clock[best], asked[indices])]]
        return replace(wanted, row_inputs=lent)

    def same_as(self, other: Measurements) -> bool:
        return (
            (self.names, self.shape) == (other.names, other.shape)
            and np.array_equal(self.values, other.values, equal_nan=True)
            and np.array_equal(self.observables, other.observables)
            and np.array_equal(np.asarray(self.times), np.asarray(other.times))
            and self.experiments == other.experiments
            and np.array_equal(self.experiment_numbers, other.experiment_numbers)
            and self.row_inputs.keys() == other.row_inputs.keys()
            and all(
                np.array_equal(values, other.row_inputs[name], equal_nan=True)
                for name, values in self.row_inputs.items()
            )
            and np.array_equal(self.censored(), other.censored())
        )

    def censored(self) -> Flags:
        return self.limits.censors(self.values) if self.limits else np.zeros(self.size, dtype=bool)

    def shaped(self, flat: Array) -> Array:
        """``flat`` with its last axis, which runs over the measurements, in the user's shape."""
        return flat if self.shape is None else flat.reshape((*flat.shape[:-1], *self.shape))

    @functools.cached_property
    def rectangle(self) -> Rectangle:
        """Ragged measurements stay a vector, which has a time for each and no columns."""
        if self.shape is None:
            return Rectangle(self.values, self.times, None, self)
        per_time = math.prod(self.shape[1:])
        times = None if self.times is None else self.times[::per_time].copy()
        source = self if self.limits or self.row_inputs else None
        return Rectangle(self.shaped(self.values), times, self.names, source)

    def table(self) -> dict[str, Array]:
        """What each measurement is: its condition, inputs, time and observable, as it has them."""
        columns: dict[str, Array] = {}
        if study := self.study:
            if any(study.conditions):
                columns["condition"] = np.array([one.condition for one in study.experiments])
            for place, name in enumerate(study.inputs):
                columns[name] = np.array([one.inputs[place][1] for one in study.experiments])
            columns = {name: values[study.numbers] for name, values in columns.items()}
        if self.times is not None:
            columns["time"] = self.times
        if self.names:
            columns["observable"] = np.array(self.names)[self.observables]
        return columns


def _likeness(first: Experiment, second: Experiment) -> int:
    return 2 * (first.condition == second.condition) + (first.inputs == second.inputs)


def _nearest(times: Floats, asked: Floats) -> Integers:
    order = np.argsort(times, kind="stable")
    return order[np.searchsorted(times[order][:-1] / 2 + times[order][1:] / 2, asked)]
