"""``observe`` on a function or a program: formulas and noise around the outputs that it names.

A name in a formula is the output of that name, if the simulator gives one, and otherwise a
parameter or a constant. Every output has a value at each *point*: a row of the data.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Integers, Seeds
from abcdist.errors import InputError, suggest
from abcdist.models.base import Binding, Cutoff, Runner, Simulated
from abcdist.models.external.experiments import for_each_experiment
from abcdist.models.external.randomness import SpotChecked, is_random
from abcdist.models.external.returned import ABSENT, NamedOutputs
from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.expressions.parser import NAMED_NUMBERS
from abcdist.models.language.expressions.tree import Expression, Name, names, uses_increase
from abcdist.models.language.formulas import read_table
from abcdist.models.language.observe import Observable, matching
from abcdist.models.measurements import Measurements
from abcdist.models.observation.model import ObservationModel
from abcdist.models.observation.rows import RowValues, row_inputs
from abcdist.models.observation.runner import ObservedRunner


class Observe:
    """The ``observe`` table of a function or a program. It may be empty."""

    def __init__(self, table: Mapping[str, str] | None) -> None:
        entries = read_table({} if table is None else table, "observe", '{ y = "normal(x, 0.1)" }')
        self._entries = {
            column: Observable.read(value, f"observe.{column}") for column, value in entries.items()
        }
        for entry in self._entries.values():
            if uses_increase(*entry.trees):
                raise InputError(
                    "uses increase(), which only equations, reactions and SBML have. Let the "
                    "simulator give the increases as an output.",
                    entry.place,
                )

    def describe(self) -> dict[str, Any]:
        written = {column: entry.written for column, entry in self._entries.items()}
        return {"observe": written} if written else {}

    def measurements(self, outputs: Measurements) -> Measurements:
        """What is observed of these outputs, where there are no data to say."""
        if not self._entries:
            return outputs
        array = outputs.rectangle
        points = array.shape[:-1] if array.columns else array.shape
        return Measurements.blank((*points, len(self._entries)), array.times, tuple(self._entries))

    def bind(self, binding: Binding, runner_for: Callable[[Binding], Runner]) -> Runner:
        """``runner_for`` binds the simulator itself, for one experiment."""
        return for_each_experiment(binding, partial(self._bind_one, runner_for))

    def uses(self, headers: Collection[str], given: Collection[str]) -> frozenset[str]:
        """The names that may be the data's own columns, provided that some output remains."""
        used = {name for entry in self._entries.values() for name in entry.names()}
        own = used & set(headers) - self._entries.keys()
        first = {name for entry in self._entries.values() for name in names(entry.trees[0])}
        return frozenset(own if first - own - {"t", *NAMED_NUMBERS, *given} else own - first)

    def _bind_one(self, runner_for: Callable[[Binding], Runner], binding: Binding) -> Runner:
        plain = replace(binding, where_random=None)  # it may be pickled, for a child process
        if not self._entries:
            return runner_for(plain)
        data = binding.measurements
        columns = self._columns(data)
        points = _Points.of(data, len(columns))
        rows = row_inputs(data, data.row_inputs.keys() - {*binding.parameters, *binding.constants})
        wanted = _wanted(columns, binding, points, tuple(rows))
        scope = {name: Name(name) for name in (*(wanted.names or ()), *rows)}
        observables = {name: entry.resolved(scope, ()) for name, entry in columns.items()}
        formulas, observation = _observation_model(observables, data, points, rows)
        outputs = runner_for(replace(plain, measurements=wanted))
        signals = _Formulas(outputs, wanted, formulas, binding, points)
        return _ObservedOutputs(outputs, signals, observation, binding)

    def _columns(self, data: Measurements) -> dict[str, Observable]:
        """An entry for each column of the data. One that has none is the output of its name."""
        if data.names is None:
            if len(self._entries) not in (1, data.observable_count):
                raise InputError(
                    f"has {len(self._entries)} entries, but the data has shape {data.shape} and "
                    "does not name its columns. Name them, or give one entry for all the values.",
                    "observe",
                )
            return self._entries
        found = {column: matching(column, self._entries) for column in data.names}
        for column, keys in found.items():
            if len(keys) > 1:
                raise InputError(
                    f"has both {keys[0]!r} and {keys[1]!r}, so the data's column {column!r} could "
                    "be either. Spell the header exactly.",
                    "observe",
                )
        bare = [column for column, keys in found.items() if not keys]
        unused = [key for key in self._entries if [key] not in found.values()]
        if len(unused) == len(self._entries) == len(bare) and _are_placeholders(data.names):
            return self._entries
        if bare and unused:
            raise InputError(
                f"is not a column of the data. {suggest(unused[0], bare)}", f"observe.{unused[0]}"
            )
        return {
            column: self._entries[keys[0]] if keys else Observable.of_quantity(column)
            for column, keys in found.items()
        }


def _are_placeholders(names: tuple[str, ...]) -> bool:
    """Whether they are the names that the columns of a bare array with times are given."""
    return names in (("y",), tuple(f"y{number + 1}" for number in range(len(names))))


@dataclass(frozen=True)
class _Points:
    """Where the outputs are wanted."""

    shape: tuple[int, ...]
    times: Floats | None  # along the first axis
    columns: list[Integers]  # for each column, the indices of its measurements
    of_measurements: Integers

    @classmethod
    def of(cls, data: Measurements, columns: int) -> _Points:
        if data.shape is None:
            grid, points = data.time_points()
            return cls(grid.shape, None if data.times is None else grid, data.series(), points)
        times, indices = data.rectangle.times, np.arange(data.size)
        if data.names is None and columns == 1:
            return cls(data.shape, times, [indices], indices)
        shape = data.shape[:-1] if data.names else data.shape[:1]
        return cls(shape, times, data.series(), indices // columns)

    @property
    def count(self) -> int:
        return int(np.prod(self.shape))


def _wanted(
    columns: Mapping[str, Observable], binding: Binding, points: _Points, inputs: tuple[str, ...]
) -> NamedOutputs:
    """The outputs that the formulas read."""
    given = (*binding.parameters, *binding.constants)
    built_in = {*NAMED_NUMBERS, *(["t"] if points.times is not None else [])} - set(given)
    used = dict.fromkeys(name for entry in columns.values() for name in entry.names())
    names = [name for name in used if name not in built_in and name not in inputs]
    if not names:
        raise InputError("uses none of the simulator's outputs, and no parameter.", "observe")
    needed = [name for name in names if name not in given]
    # An array without names is clear if it is the only output, or has the data's own columns.
    unnamed = needed if len(needed) == 1 else []
    if binding.measurements.names and set(needed) == set(columns):
        unnamed = list(columns)
    blank = Measurements.blank((*points.shape, len(names)), points.times, names)
    data = binding.measurements
    uneven = data.shape is None and data.times is None
    return NamedOutputs(
        **vars(replace(blank, keys=data.keys)),
        given=given,
        unnamed=tuple(unnamed),
        inputs=tuple(name for name in inputs if name in used),
        lengths=tuple(map(len, points.columns)) if uneven else (),
    )


def _observation_model(
    observables: Mapping[str, Observable],
    data: Measurements,
    points: _Points,
    rows: Mapping[str, RowValues],
) -> tuple[list[Expression], ObservationModel]:
    """The signals are each formula in turn, at every point."""
    formulas: list[Expression] = []

    def signals(indices: Integers, tree: Expression) -> Integers:
        if tree not in formulas:
            formulas.append(tree)
        return formulas.index(tree) * points.count + points.of_measurements[indices]

    series = [
        entry.series(name, indices, partial(signals, indices), rows, data)
        for (name, entry), indices in zip(observables.items(), points.columns, strict=True)
    ]
    return formulas, ObservationModel(data, len(formulas) * points.count, tuple(series))


class _Formulas(Runner):
    """Runs the simulator, and gives the value of each formula at each point."""

    def __init__(
        self,
        outputs: Runner,
        wanted: NamedOutputs,
        formulas: list[Expression],
        binding: Binding,
        points: _Points,
    ) -> None:
        self._outputs, self._formulas, self._count = outputs, formulas, points.count
        self._names, self._parameters = wanted.names or (), binding.parameters
        self.shares_stream = outputs.shares_stream
        self._times = np.nan if wanted.times is None else wanted.times[:: len(self._names)].copy()
        self._constants = {
            name: _at_each_point(value, points, f"constants.{name}")
            for name, value in binding.constants.items()
            if name in self._names
        }

    def prepare(self) -> None:
        self._outputs.prepare()

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        ran = self._outputs(theta, seeds)
        outputs = ran.outputs.reshape(len(theta), self._count, len(self._names))
        given = self._constants | dict(zip(self._parameters, theta.T[:, :, None], strict=True))
        # Each is a whole, contiguous array: numpy may round a broadcast or strided one otherwise.
        values = {
            name: np.where(output == ABSENT, given[name], output) if name in given else output
            for name, output in zip(self._names, np.moveaxis(outputs, 2, 0).copy(), strict=True)
        }
        signals = np.empty((len(theta), len(self._formulas), self._count))
        for place, tree in enumerate(self._formulas):
            signals[:, place] = evaluate(tree, values, self._times)
        return replace(ran, outputs=signals.reshape(len(theta), len(self._formulas) * self._count))


def _at_each_point(constant: Any, points: _Points, place: str) -> Floats:
    try:
        return np.broadcast_to(np.asarray(constant, dtype=float), points.shape).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"is used in observe, so it must be a number, or a list of {points.count}: one for "
            "each row of the data.",
            place,
        ) from None


class _ObservedOutputs(ObservedRunner):
    """It has a likelihood for as long as the simulator is not seen to be random."""

    def __init__(
        self, outputs: Runner, signals: Runner, observation: ObservationModel, binding: Binding
    ) -> None:
        super().__init__(signals, observation)
        self._outputs, self._where_random = outputs, binding.where_random
        self._checked = ObservedRunner(SpotChecked(signals, binding.parameters), observation)

    def why_no_likelihood(self, observed: Floats) -> str | None:
        if obstacle := self._observation.why_no_likelihood(observed):
            return obstacle
        where = self._where_random(self._outputs) if self._where_random else None
        return is_random(where) if where else None

    def with_likelihood(
        self, theta: Floats, seeds: Seeds, observed: Floats
    ) -> tuple[Simulated, Floats]:
        return self._checked.with_likelihood(theta, seeds, observed)

    def log_likelihood(self, theta: Floats, observed: Floats) -> Simulated:
        return self._checked.log_likelihood(theta, observed)
