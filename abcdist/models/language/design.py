"""The design of a study, for a model that compiles: what differs between its experiments.

Whatever differs becomes a parameter of the `System`, so one compiled model serves every experiment.
That goes for initial values too, where NaN leaves the model's own in place.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.errors import InputError, suggest
from abcdist.models.base import Binding, Runner
from abcdist.models.conditions import (
    UNSET,
    ValueTable,
    condition_of,
    inputs_of,
    names_used,
    resolve_values,
)
from abcdist.models.experiments import Condition, Experiment
from abcdist.models.language.equilibration import Equilibration, from_steady
from abcdist.models.language.expressions.tree import Expression, Name, Number, names
from abcdist.models.language.formulas import Start, read_constants, read_formula, resolve_finite
from abcdist.models.language.system import System
from abcdist.models.solvers.sharing import runs_for
from abcdist.models.solvers.solving import Solving
from abcdist.models.solvers.study import Batch, StudyRunner

Values = Mapping[str, Expression]  # in terms of the priors


@dataclass(frozen=True)
class Vocabulary:
    """What a design needs to know of its simulator."""

    used: Collection[str]  # the names in its formulas
    held_as: Callable[[str], str | None]  # for a name whose initial value it gives: its state's
    defaults: Mapping[str, float]  # of such names, those that are plain numbers
    carries: Callable[[str], bool]  # whether it is part of the state, rather than a parameter
    spare: Collection[str] = ()  # priors and constants that it need not use


@dataclass(frozen=True)
class Setting:
    """One experiment."""

    experiment: Experiment
    place: str
    values: Values
    start: float
    before: Values | None = None  # on the way to the steady state that it starts from
    before_place: str = ""
    reset: Collection[str] = ()  # what it sets anew then


class Design:
    def __init__(
        self,
        binding: Binding,
        vocabulary: Vocabulary,
        start: float,
        equilibration: Equilibration | None,
    ) -> None:
        self._outer, self._vocabulary = binding, vocabulary
        self._given = {n: Name(n) for n in binding.parameters} | read_constants(binding)
        self._scope = {n: Number(v) for n, v in vocabulary.defaults.items()} | self._given
        self._in_conditions = names_used(binding.conditions.values())
        self._resolved: dict[tuple[str, tuple[tuple[str, float], ...]], Values] = {}
        self.settings = [
            self._setting(experiment, start, equilibration)
            for experiment in binding.measurements.experiments
        ]
        tables = [t for one in self.settings for t in (one.values, one.before) if t is not None]
        varied = [name for name in dict.fromkeys(n for t in tables for n in t) if self._knows(name)]
        self.starts = {
            name: Start(Name(f"start of {name}"), all(name in table for table in tables))
            for name in varied
            if name not in self._given and vocabulary.held_as(name)
        }
        spare = {*self._in_conditions, *vocabulary.spare}
        kept = {name for name in self._given if self._knows(name) or name not in spare}
        parameters = [name for name in binding.parameters if name in kept]
        parameters += [name for name in varied if name not in (*self.starts, *parameters)]
        constants = {n: c for n, c in binding.constants.items() if n in kept and n not in varied}
        # For the simulator, which sees no conditions.
        self.binding = replace(binding, parameters=tuple(parameters), constants=constants)
        self.parameters = (*parameters, *(each.given.name for each in self.starts.values()))
        self.equilibrates = any(one.before is not None for one in self.settings)

    def _knows(self, name: str) -> bool:
        return name in self._vocabulary.used or bool(self._vocabulary.held_as(name))

    def _setting(
        self, experiment: Experiment, start: float, equilibration: Equilibration | None
    ) -> Setting:
        condition = condition_of(experiment.condition, self._outer.conditions)
        values = self._values(condition, experiment)
        start = start if condition.start is None else condition.start
        setting = Setting(experiment, condition.place, values, start)
        if (label := condition.equilibrate) is not None:
            first = self._outer.conditions[label]
            before = self._values(first, self._as_measured(label, experiment))
            kept = {n: tree for n, tree in before.items() if self._persists(n)}
            return replace(
                setting,
                values=kept | dict(values),
                before=before,
                before_place=first.place,
                reset=condition.values,
            )
        if equilibration is None:
            return setting
        scope, before = {"t": Number(start), **self._scope, **values}, dict(values)
        for name, formula in equilibration.values.items():
            self._check_name(name, formula.place)
            if self._vocabulary.held_as(name) == name:
                raise InputError("is not a prior or a constant. Set it in initial.", formula.place)
            before[name] = resolve_finite(formula, scope, ())
        return replace(setting, before=before, before_place="equilibrate")

    def _as_measured(self, label: str, otherwise: Experiment) -> Experiment:
        """A condition keeps the inputs with which it was measured, if it has one set of them."""
        own = [one for one in self._outer.measurements.experiments if one.condition == label]
        return own[0] if len(own) == 1 else otherwise

    def _persists(self, name: str) -> bool:
        """After an equilibration, a parameter has its default again, if it has one."""
        has_default = name in self._given or self._vocabulary.held_as(name)
        return not has_default or (name not in self._given and self._vocabulary.carries(name))

    def _values(self, condition: Condition, experiment: Experiment) -> Values:
        if (key := (condition.place, experiment.inputs)) not in self._resolved:
            study = self._outer.measurements.study
            inputs: dict[str, Expression] = {
                name: Number(value)
                for name, value in inputs_of(experiment, self._outer).items()
                if not self._vocabulary.held_as(name) or (study and name in study.declared)
            }
            formulas = {
                name: read_formula(value, f"{condition.place}.{name}")
                for name, value in condition.values.items()
            }
            scope = self._scope | inputs
            for name, formula in formulas.items():
                self._check_name(name, formula.place)
                for used in names(formula.tree):
                    known = used in scope or (used in formulas and used != name)
                    if not known and self._vocabulary.held_as(used):
                        raise InputError(
                            f"uses {used!r}, which the model computes. A condition may use priors, "
                            "constants and inputs. To change a state by its own value, use an "
                            "event at the start.",
                            formula.place,
                        )
            self._resolved[key] = inputs | resolve_values(formulas, scope)
        return self._resolved[key]

    def _check_name(self, name: str, place: str) -> None:
        spare = name in self._in_conditions or name in self._vocabulary.spare
        if not (self._knows(name) or name in self._given or spare):
            known = [*self._given, *self._vocabulary.used, *self._vocabulary.defaults]
            raise InputError(
                f"is not a prior or a constant, and the model does not use it. "
                f"{suggest(name, known)}",
                place,
            )

    def runner(
        self,
        solving: Solving,
        system_for: Callable[[float, bool], System],
        before: System | None,
        times: Sequence[Floats],
    ) -> Runner:
        """``system_for`` takes a start, and whether a steady state comes first.

        The outputs of ``before`` name what is carried over from that state.
        """
        first = self.settings[0]
        plain = self._outer.measurements.study is None and before is None
        if plain and self.parameters == self._outer.parameters:
            return solving.runner(system_for(first.start, False), list(times))
        table = ValueTable(self._outer.parameters)
        own = [table.columns(self._trees(one.values, one.place)) for one in self.settings]
        groups: dict[tuple[float, bool], list[int]] = {}
        for number, one in enumerate(self.settings):
            groups.setdefault((one.start, one.before is not None), []).append(number)
        settling, carried = None, names(*before.outputs) if before else ()
        if before:
            settling, steady = self._settling(solving, before, table)
            own = [np.append(*pair) for pair in zip(own, steady, strict=True)]
        batches: list[Batch] = []
        sources: dict[int, Integers] = {}
        for (start, settled), numbers in groups.items():
            system = _for_experiments(system_for(start, settled), numbers)
            system = from_steady(system, carried) if settled else system
            runs = runs_for(solving, system, {n: (own[n], times[n]) for n in numbers})
            done, width = sum(sum(batch.sizes) for batch in batches), len(system.outputs)
            for run in runs:
                for number, places in run.places.items():
                    sources[number] = done + (places[:, None] * width + np.arange(width)).ravel()
                done += len(run.times) * width
            batches.append(
                Batch(
                    solving.runner(system, [run.times for run in runs]),
                    np.array([own[run.number] for run in runs], dtype=np.int64),
                    [self._label(self.settings[run.number].experiment) for run in runs],
                    np.array([run.number for run in runs]),
                    [len(run.times) * width for run in runs],
                )
            )
        in_order = np.concatenate([sources[number] for number in range(len(own))])
        return StudyRunner(table, settling, batches, in_order)

    def _settling(
        self, solving: Solving, before: System, table: ValueTable
    ) -> tuple[Batch, list[list[int]]]:
        """Each distinct equilibration; and for each experiment, the columns of its steady state."""
        unset, carried = int(table.columns([UNSET])[0]), names(*before.outputs)
        distinct: dict[tuple[int, ...], int] = {}
        numbers: dict[int, int] = {}
        labels: dict[int, str] = {}
        for index, one in enumerate(self.settings):
            if one.before is not None:
                key = tuple(table.columns(self._trees(one.before, one.before_place)).tolist())
                numbers[index] = distinct.setdefault(key, len(distinct))
                own = "" if one.before_place == "equilibrate" else f", in {one.before_place}"
                labels.setdefault(numbers[index], f"Before the start{own}")
        steady: list[list[int]] = [[] for _ in self.settings]
        for index, number in numbers.items():
            reset = set(map(self._vocabulary.held_as, self.settings[index].reset))
            places = enumerate(carried, len(table) + number * len(carried))
            steady[index] = [unset if name in reset else place for place, name in places]
        runner = solving.settling().runner(before, [np.array([np.inf])] * len(distinct))
        columns = np.array(list(distinct), dtype=np.int64)
        order, sizes = np.arange(len(distinct)), [len(carried)] * len(distinct)
        return Batch(runner, columns, list(labels.values()), order, sizes), steady

    def _trees(self, values: Values, place: str) -> list[Expression]:
        """One for each of `parameters`."""
        for name in self.binding.parameters:
            if name not in values and name not in self._given:
                raise InputError(
                    f"gives no value for {name!r}, which another condition sets. Set it here too, "
                    "or give it a default under constants.",
                    place,
                )
        own = [values.get(name) or self._given[name] for name in self.binding.parameters]
        return own + [values.get(name, UNSET) for name in self.starts]

    def _label(self, experiment: Experiment) -> str:
        return f"In the experiment {experiment}" if len(self.settings) > 1 else ""


def _for_experiments(system: System, numbers: Sequence[int]) -> System:
    baselines = (
        replace(one, times=tuple(one.times[n] for n in numbers)) for one in system.baselines
    )
    return replace(system, baselines=tuple(baselines))
