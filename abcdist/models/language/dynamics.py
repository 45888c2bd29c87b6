"""What equations, reactions and SBML share: everything between a `System` and a `Runner`.

A subclass says how its states change. `Dynamics` matches the data's columns, resolves
``observe``, checks the times, picks the solver and adds noise.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from abcdist.errors import InputError
from abcdist.models.base import Binding, Runner, Simulator, Uses
from abcdist.models.language.columns import (
    check_priors_are_used,
    columns_of,
    observable_for,
    times_of,
)
from abcdist.models.language.design import Design, Vocabulary
from abcdist.models.language.equilibration import Equilibration, frozen
from abcdist.models.language.events import assignments_of, read_events, variables_of, with_events
from abcdist.models.language.expressions.tree import Call, Name, names, uses_increase, walk
from abcdist.models.language.formulas import (
    Formula,
    Scope,
    Starts,
    read_number,
    read_table,
    scope_of,
)
from abcdist.models.language.increases import doubtful_interval, with_baselines
from abcdist.models.language.observe import Observable, matching, observation_model
from abcdist.models.language.system import System
from abcdist.models.measurements import Measurements
from abcdist.models.observation.model import ObservationModel
from abcdist.models.observation.rows import RowValues, row_inputs
from abcdist.models.observation.runner import ObservedRunner
from abcdist.models.solvers.solving import Solving

# A trial with a tiny atol may crawl. It gets this many steps, and some more for each time.
_TRIAL_STEPS, _TRIAL_STEPS_PER_TIME = 20_000, 20


@dataclass(frozen=True)
class Built:
    """A subclass's part of binding."""

    system: System  # without outputs. If it has no derivatives, its reactions supply them
    scope: Scope  # every name that ``observe`` may use, such as "X", "k" and "amount(X)"
    used: frozenset[str]  # the names that the dynamics use; other priors must be in ``observe``


class Dynamics(Simulator):
    """A model that is compiled from formulas, and observed at the data's times."""

    def __init__(
        self,
        *,
        start: float,
        observe: Mapping[str, str] | None,
        solver: str,
        rtol: float | None,
        atol: float | None,
        max_steps: int | None,
        step: float | None,
        events: Sequence[Mapping[str, Any]] | None,
        equilibrate: bool | Mapping[str, str | float],
    ) -> None:
        if isinstance(start, date):
            raise InputError(
                "is a date, but should be a number. The data's first date is time 0, so start = -7 "
                "is seven days before it.",
                "start",
            )
        self._start = read_number(start, "start")
        self._solving = Solving.read(solver, rtol=rtol, atol=atol, max_steps=max_steps, step=step)
        table = read_table({} if observe is None else observe, "observe", '{ cases = "I + R" }')
        self._observe = {
            column: Observable.read(value, f"observe.{column}") for column, value in table.items()
        }
        self._events = read_events(events)
        self._equilibration = Equilibration.read(equilibrate)

    @abstractmethod
    def _build(self, binding: Binding, starts: Starts) -> Built:
        """Resolve the dynamics against the priors, constants and experiments' initial values."""

    @abstractmethod
    def _formulas(self) -> tuple[Formula, ...]:
        """Those that the user wrote for the dynamics and the initial values."""

    @abstractmethod
    def _statement(self) -> dict[str, Any]:
        """The keys of `describe` that this class does not know, the kind's key first."""

    @abstractmethod
    def _default_columns(self) -> tuple[str, ...]:
        """What is reported without ``observe``."""

    def _quantities(self) -> tuple[str, ...]:
        """The names in the scope that a column may have without an entry in ``observe``."""
        return self._default_columns()

    def _rates(self) -> tuple[Formula, ...]:
        """The derivatives or rate laws that the user wrote as formulas."""
        return ()

    def _held_as(self, name: str) -> str | None:
        """What a `System` would call it as a state, if the model gives its initial value."""
        return name if name in self._default_columns() else None

    def _carries(self, name: str) -> bool:
        """Whether such a name is part of the state, rather than a parameter."""
        return True

    def _defaults(self) -> dict[str, float]:
        """Of those names, the ones that are plain numbers and never change."""
        return {}

    def _vocabulary(self) -> Vocabulary:
        used = names(*(formula.tree for formula in self._formulas()))
        observed = (name for entry in self._observe.values() for name in entry.names())
        known = {*used, *self._added_names(), *observed}
        return Vocabulary(known, self._held_as, self._defaults(), self._carries)

    def _row_values(self, binding: Binding, scope: Scope) -> dict[str, RowValues]:
        """For the names in ``observe`` that have a value for each measurement."""
        data = binding.measurements
        return row_inputs(data, data.row_inputs.keys() - scope.keys())

    def _before(self, system: System) -> System:
        """On the way to a steady state. Its outputs name what is carried over from there."""
        return frozen(system)

    def _after(self, system: System) -> System:
        """From that state on."""
        return system

    def _is_random(self) -> bool:
        return self._solving.stepper.stochastic

    def _added_names(self) -> tuple[str, ...]:
        """The names in the formulas of ``events`` and ``equilibrate``."""
        formulas = [formula for event in self._events for formula in event.formulas()]
        formulas += self._equilibration.values.values() if self._equilibration else ()
        return names(*(formula.tree for formula in formulas))

    def _scopes(self, states: Sequence[str], binding: Binding) -> tuple[Scope, Scope]:
        """For a model of formulas: what names mean at the start, and what they mean later."""
        first = scope_of(states, binding)
        return first, first | variables_of(self._events, first, states)

    def _built(self, system: System, scopes: tuple[Scope, Scope]) -> Built:
        """Complete a model of formulas with its events."""
        first, later = scopes
        variables = [(names(later[n])[0], tree) for n, tree in first.items() if later[n] != tree]
        system = with_events(
            replace(system, variables=tuple(variables)),
            self._events,
            later,
            lambda event: assignments_of(event, later, system.states),
        )
        return Built(system, later, frozenset(names(*(each.tree for each in self._formulas()))))

    def describe(self) -> dict[str, Any]:
        written = {column: entry.written for column, entry in self._observe.items()}
        observe = {"observe": written} if written else {}
        keys = {**self._statement(), "start": self._start, **observe, **self._solving.describe()}
        if self._events:
            keys["events"] = [event.written() for event in self._events]
        if self._equilibration:
            keys["equilibrate"] = self._equilibration.written()
        return keys

    def columns(self) -> tuple[str, ...]:
        return tuple(self._observe) or self._default_columns()

    def produces(self, column: str) -> bool:
        return bool(matching(column, [*self._observe, *self._quantities()]))

    def uses(self, headers: Collection[str], given: Collection[str]) -> Uses:
        def undefined(used: Iterable[str]) -> frozenset[str]:
            return frozenset(
                n for n in used if n not in ("t", "pi", "inf") and not self._held_as(n)
            )

        dynamics = names(*(formula.tree for formula in self._formulas()))
        observed = (name for entry in self._observe.values() for name in entry.names())
        return Uses(undefined([*dynamics, *self._added_names()]), undefined(observed))

    def bind(self, binding: Binding) -> Runner:
        solver_for, observation = self._translated(binding)
        solver, data = solver_for(self._solving), binding.measurements
        if observation.noisy or data.shape is None or data.row_inputs:
            return ObservedRunner(solver, observation)
        return solver  # which reports exactly the measurements

    def _translated(self, binding: Binding) -> tuple[Callable[[Solving], Runner], ObservationModel]:
        data, vocabulary = binding.measurements, self._vocabulary()
        design = Design(binding, vocabulary, self._start, self._equilibration)
        built = self._build(design.binding, design.starts)
        rows = self._row_values(binding, built.scope)
        scope, states = {**built.scope, **{name: Name(name) for name in rows}}, built.system.states
        resolved = {entry.place: entry.resolved(scope, states) for entry in self._observe.values()}
        times, columns = times_of(data, design.settings), columns_of(data, self.columns())
        wanted = [observable_for(column, self._observe, self._quantities()) for column in columns]
        used = built.used.union(self._added_names(), *(entry.names() for entry in wanted))
        check_priors_are_used(binding, used.union(vocabulary.spare), self._observe)
        observables = [resolved.get(one.place) or one.resolved(scope, states) for one in wanted]
        observables, baselines = with_baselines(observables, data, self._start)
        outputs, observation = observation_model(observables, columns, data, rows)
        system = replace(built.system, parameters=design.parameters)
        if design.equilibrates and self._is_random():
            raise InputError(
                "needs deterministic dynamics. For random ones, set an earlier start.",
                "equilibrate",
            )

        def system_for(start: float, settled: bool) -> System:
            own = system
            if start != self._start:
                moved = copy(self)
                moved._start = start
                own = moved._build(design.binding, design.starts).system
            own = replace(own, parameters=design.parameters, outputs=outputs, baselines=baselines)
            return self._after(own) if settled else own

        before = self._before(system) if design.equilibrates else None
        return lambda solving: design.runner(solving, system_for, before, times), observation

    def source(self, binding: Binding) -> str:
        """The numeric code that is generated for this model, to read."""
        solver: Any = self._translated(binding)[0](self._solving)
        return str(solver.source)

    def trial_solvers(self, binding: Binding) -> Callable[[float | None], Runner] | None:
        """The solver without noise for any ``atol``; `None` unless the default one is in use."""
        solving = self._solving
        if solving.atol is not None or "atol" not in solving.stepper.settings or self._is_random():
            return None
        times, solver_for = binding.measurements.time_points()[0], self._translated(binding)[0]
        steps = solving.max_steps or _TRIAL_STEPS + _TRIAL_STEPS_PER_TIME * len(times)
        return lambda atol: solver_for(replace(solving, atol=atol, max_steps=steps))

    def reports_increases(self) -> bool:
        """Whether an output depends on which other times are asked for."""
        return any(uses_increase(*entry.trees) for entry in self._observe.values())

    def doubts(self, data: Measurements) -> list[str]:
        """Sentences on how ``increase(X)`` reads these data, if that may not be what was meant."""
        if not (self.reports_increases() and data.names and data.times is not None):
            return []
        found = []
        for column, indices in zip(data.names, data.series(), strict=True):
            for key in matching(column, self._observe):
                calls = (node for node in walk(*self._observe[key].trees) if isinstance(node, Call))
                if any(c.operator == "increase" and len(c.arguments) == 1 for c in calls) and (
                    words := doubtful_interval(data, indices, self._start)
                ):
                    found.append(f"observe.{key} {words}")
        return found
