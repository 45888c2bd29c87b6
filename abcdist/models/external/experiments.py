"""A function or a program that is called once for each experiment of a study.

Beside the parameters it gets the experiment's inputs, what its condition sets, the condition's
label, and the ``times`` at which it was measured.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Integers, Seeds
from abcdist.errors import InputError
from abcdist.models.base import Binding, Cutoff, Outcome, Runner, Simulated
from abcdist.models.conditions import ValueTable, condition_of, inputs_of, resolve_values
from abcdist.models.experiments import Condition, Experiment, label_text
from abcdist.models.language.expressions.tree import Expression, Name, Number
from abcdist.models.language.formulas import read_formula
from abcdist.models.measurements import Limits, Measurements, RowKeys
from abcdist.stats.streams import derive


@dataclass(frozen=True, eq=False)
class _Part:
    experiment: Experiment
    runner: Runner
    indices: Integers  # of its measurements in the study
    places: Integers  # and in its own rectangle
    size: int  # of that

    def spread(self, values: Floats) -> Floats:
        return _spread(values[self.indices], self.places, self.size, np.nan)


def for_each_experiment(binding: Binding, bind: Callable[[Binding], Runner]) -> Runner:
    """``bind`` makes the runner of a single experiment."""
    data, parts = binding.measurements, []
    if data.study is None:
        return bind(binding)
    for experiment, indices in zip(data.experiments, data.study.parts(), strict=True):
        own, places = _rectangle(data, experiment, indices)
        constants, formulas = _values(experiment, binding, own)
        parameters = tuple(dict.fromkeys([*binding.parameters, *formulas]))
        table = ValueTable(binding.parameters)
        columns = table.columns(formulas.get(name, Name(name)) for name in parameters)
        inner = replace(
            binding,
            parameters=tuple(name for name in parameters if name not in constants),
            measurements=own,
            constants=constants,
            integers=binding.integers - formulas.keys(),
            conditions={},
        )
        extend = functools.partial(
            _Extended, table, columns[[n not in constants for n in parameters]]
        )
        if binding.where_random:
            inner = replace(inner, where_random=functools.partial(_tried, binding, extend))
        parts.append(_Part(experiment, extend(bind(inner)), indices, places, own.size))
    return _EachExperiment(parts, data.size)


def _tried(binding: Binding, extend: Callable[[Runner], Runner], runner: Runner) -> str | None:
    return binding.where_random(extend(runner)) if binding.where_random else None


def _values(
    experiment: Experiment, binding: Binding, own: Measurements
) -> tuple[dict[str, Any], dict[str, Expression]]:
    """Its constants, and the values that follow from the priors."""
    condition = condition_of(experiment.condition, binding.conditions)
    if condition.equilibrate is not None:
        raise InputError(
            "needs equations, reactions or SBML. Let the simulator find its own steady state.",
            f"{condition.place}.equilibrate",
        )
    assert binding.measurements.study
    about: dict[str, Any] = {} if own.times is None else {"times": own.rectangle.times}
    if experiment.condition:
        about |= dict.fromkeys(
            ["condition", binding.measurements.study.column], experiment.condition
        )
    constants = {name: v for name, v in about.items() if name and name not in binding.parameters}
    constants |= {**binding.constants, **inputs_of(experiment, binding)}
    texts = {n: v for n, v in condition.values.items() if _is_formula(n, condition, binding)}
    constants |= {name: value for name, value in condition.values.items() if name not in texts}
    scope: dict[str, Expression] = {name: Name(name) for name in binding.parameters}
    scope |= {n: Number(v) for n, v in constants.items() if isinstance(v, int | float)}
    written = {
        name: read_formula(text, f"{condition.place}.{name}") for name, text in texts.items()
    }
    trees = resolve_values(written, scope)
    constants = {name: value for name, value in constants.items() if name not in trees}
    constants |= {name: tree.value for name, tree in trees.items() if isinstance(tree, Number)}
    return constants, {name: tree for name, tree in trees.items() if name not in constants}


def _is_formula(name: str, condition: Condition, binding: Binding) -> bool:
    """Text stays text where the constant's own value is text."""
    return isinstance(condition.values[name], str) and not isinstance(
        binding.constants.get(name), str
    )


def _rectangle(
    data: Measurements, experiment: Experiment, indices: Integers
) -> tuple[Measurements, Integers]:
    """One experiment as a table with every column, and where its measurements stand in that."""
    assert data.study
    clock = None if data.times is None else data.times[indices]
    own = Measurements(data.values[indices], data.observables[indices], data.names, clock)
    times, points = own.time_points()
    places, size = (
        points * data.observable_count + own.observables,
        len(times) * data.observable_count,
    )
    values = _spread(own.values, places, size, np.nan).reshape(len(times), -1)
    labels = {data.study.column: experiment.condition} if data.study.column else {}
    labels |= {name: label_text(value) for name, value in experiment.inputs}
    limits = data.limits and Limits(
        _spread(data.limits.floors[indices], places, size, -np.inf),
        _spread(data.limits.ceilings[indices], places, size, np.inf),
    )
    rectangle = replace(
        Measurements.from_array(values, None if data.times is None else times, data.names),
        row_inputs={
            n: _spread(v[indices], places, size, np.nan) for n, v in data.row_inputs.items()
        },
        limits=limits,
        keys=RowKeys(
            {header: (label,) * len(times) for header, label in labels.items()},
            time=data.keys.time,
            dated=data.keys.dated,
            groups=(data.study.column,),
        ),
    )
    return rectangle, places


def _spread(values: Floats, places: Integers, size: int, elsewhere: float) -> Floats:
    spread = np.full(size, elsewhere)
    spread[places] = values
    return spread


class _Extended(Runner):
    """Takes the priors, and passes on the parameters of one experiment."""

    def __init__(self, table: ValueTable, columns: Integers, runner: Runner) -> None:
        self._table, self._columns, self._runner = table, columns, runner
        self.shares_stream = runner.shares_stream

    def _own(self, theta: Floats) -> Floats:
        return self._table(theta)[0].take(self._columns, axis=1)

    def prepare(self) -> None:
        self._runner.prepare()

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        return self._runner(self._own(theta), seeds)

    def why_no_likelihood(self, observed: Floats) -> str | None:
        return self._runner.why_no_likelihood(observed)

    def with_likelihood(
        self, theta: Floats, seeds: Seeds, observed: Floats
    ) -> tuple[Simulated, Floats]:
        return self._runner.with_likelihood(self._own(theta), seeds, observed)

    def log_likelihood(self, theta: Floats, observed: Floats) -> Simulated:
        return self._runner.log_likelihood(self._own(theta), observed)


class _EachExperiment(Runner):
    """A row that has failed, or has passed the cutoff, is spared its other experiments."""

    def __init__(self, parts: Sequence[_Part], size: int) -> None:
        self._parts, self._size = parts, size
        self.shares_stream = parts[0].runner.shares_stream

    def prepare(self) -> None:
        for part in self._parts:
            part.runner.prepare()

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        ran, spent = self._blank(len(theta), self._size), np.zeros(len(theta))
        for number, part in enumerate(self._parts):
            rows = np.flatnonzero(ran.outcomes == Outcome.OK)
            own = part.runner(theta[rows], derive(seeds[rows], number))
            self._keep(ran, rows, part, own)
            ran.outputs[np.ix_(rows, part.indices)] = outputs = own.outputs[:, part.places]
            if cutoff and not self.shares_stream:  # there a row's numbers depend on the others
                spent[rows] += cutoff.take(part.indices).distances(outputs)
                ran.outcomes[(ran.outcomes == Outcome.OK) & cutoff.passed(spent)] = Outcome.DROPPED
        return ran

    def why_no_likelihood(self, observed: Floats) -> str | None:
        obstacles = (part.runner.why_no_likelihood(part.spread(observed)) for part in self._parts)
        return next(filter(None, obstacles), None)

    def with_likelihood(
        self, theta: Floats, seeds: Seeds, observed: Floats
    ) -> tuple[Simulated, Floats]:
        ran, totals = self._blank(len(theta), self._size), np.zeros(len(theta))
        for number, part in enumerate(self._parts):
            rows = np.flatnonzero(ran.outcomes == Outcome.OK)
            own, terms = part.runner.with_likelihood(
                theta[rows], derive(seeds[rows], number), part.spread(observed)
            )
            self._keep(ran, rows, part, own)
            ran.outputs[np.ix_(rows, part.indices)] = own.outputs[:, part.places]
            totals[rows] += terms
        return ran, totals

    def log_likelihood(self, theta: Floats, observed: Floats) -> Simulated:
        ran = self._blank(len(theta), 1)
        ran.outputs.fill(0.0)
        for part in self._parts:
            rows = np.flatnonzero(ran.outcomes == Outcome.OK)
            own = part.runner.log_likelihood(theta[rows], part.spread(observed))
            self._keep(ran, rows, part, own)
            ran.outputs[rows] += own.outputs
        return ran

    @staticmethod
    def _blank(rows: int, size: int) -> Simulated:
        return Simulated(np.full((rows, size), np.nan), np.zeros(rows, dtype=np.int8), {})

    @staticmethod
    def _keep(ran: Simulated, rows: Integers, part: _Part, own: Simulated) -> None:
        assert isinstance(ran.messages, dict)
        ran.outcomes[rows] = own.outcomes
        for row, text in own.messages.items():
            ran.messages[int(rows[row])] = f"In the experiment {part.experiment}:\n{text}"
