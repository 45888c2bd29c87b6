"""The simulator that users make from an SBML file."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from abcdist.errors import InputError, within
from abcdist.models.base import Binding
from abcdist.models.files import read_file
from abcdist.models.language.columns import columns_of
from abcdist.models.language.dynamics import Built, Dynamics
from abcdist.models.language.expressions.tree import Expression, Name, names, uses_delay
from abcdist.models.language.formulas import (
    MAX_STATES,
    Formula,
    Starts,
    as_written,
    read_formula,
    read_table,
)
from abcdist.models.language.observe import matching
from abcdist.models.language.sbml import systems
from abcdist.models.language.sbml.document import read_model
from abcdist.models.language.sbml.events import (
    targets_of,
    with_delayed_variables,
    with_file_events,
    with_user_events,
)
from abcdist.models.language.sbml.overrides import Names, given_key, overrides_of, view_of
from abcdist.models.language.sbml.screening import MAX_BYTES
from abcdist.models.language.sbml.submodels import flattened
from abcdist.models.language.sbml.translation import Need, Translation, state_of


class SBML(Dynamics):
    """An SBML model of level 2 or 3, compiled to machine code.

    A prior or a constant with the name of an id replaces that value in the file. A reaction's local
    parameter is called ``reaction.parameter``, or by its own id if nothing else has that.

    Args:
        sbml: The file's path, or its content as bytes.
        initial: New initial values by id: numbers, or formulas of parameters and other ids.
        start: The time of the initial values.
        observe: Formulas for the data's columns, which may use ``amount(X)`` and
            ``concentration(X)``. By default a column is the id of its name.
        solver: ``"gillespie"``, ``"tau"``, ``"langevin"``, or any solver of `ODE`.
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed in a step.
        max_steps: A simulation that needs more steps, or events, is a counted failure.
        step: The step size of ``"rk4"``.
        events: As for `ODE`, in terms of ids. They are added to those in the file.
        equilibrate: As for `ODE`.
    """

    def __init__(
        self,
        sbml: str | os.PathLike[str] | bytes,
        *,
        initial: Mapping[str, str | float] | None = None,
        start: float = 0,
        observe: Mapping[str, str] | None = None,
        solver: str = "auto",
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        step: float | None = None,
        events: Sequence[Mapping[str, Any]] | None = None,
        equilibrate: bool | Mapping[str, str | float] = False,
    ) -> None:
        self._content, self._file = _content_of(sbml)
        with self._in_the_file():
            self._content = flattened(self._content, Path(self._file) if self._file else None)
            self._model = read_model(self._content)
        self._ids = Names(self._model)
        table = read_table({} if initial is None else initial, "initial", '{ X = "X0" }')
        self._initial = {key: read_formula(value, f"initial.{key}") for key, value in table.items()}
        super().__init__(
            start=start,
            observe=observe,
            solver=solver,
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            step=step,
            events=events,
            equilibrate=equilibrate,
        )

    @contextmanager
    def _in_the_file(self) -> Iterator[None]:
        with within(file=self._file) if self._file else within("sbml"):
            yield

    def _statement(self) -> dict[str, Any]:
        initial = {"initial": as_written(self._initial)} if self._initial else {}
        return {"sbml": self._content, **initial}

    def _default_columns(self) -> tuple[str, ...]:
        return tuple(self._model.species) or self._ruled()

    def _ruled(self) -> tuple[str, ...]:
        model = self._model
        ruled = {*model.rate_rules, *model.assignment_rules, *model.set_by_events()}
        return tuple(name for name in self._model.quantities if name in ruled)

    def _views(self) -> tuple[str, ...]:
        views = ("amount", "concentration")
        return tuple(f"{view}({name})" for name in self._model.species for view in views)

    def _quantities(self) -> tuple[str, ...]:
        return (*self._model.species, *self._ruled(), *self._views())

    def _formulas(self) -> tuple[Formula, ...]:
        return tuple(self._initial.values())

    def _held_as(self, name: str) -> str | None:
        view, inner = view_of(name)
        target = self._ids.find(inner, name)
        if target is None or (view != "value" and target not in self._model.species):
            return None
        return state_of(target).name

    def _carries(self, name: str) -> bool:
        return self._model.carries(view_of(name)[1])

    def _defaults(self) -> dict[str, float]:
        model = self._model
        computed = {*self._ruled(), *model.initial_assignments, *self._initial}
        values = {name: quantity.value for name, quantity in model.quantities.items()}
        return {name: v for name, v in values.items() if v is not None and name not in computed}

    def _build(self, binding: Binding, starts: Starts) -> Built:
        observed = [name for entry in self._observe.values() for name in entry.names()]
        observed += self._added_names()
        overrides = overrides_of(self._model, binding, self._initial, observed, starts)
        counting = self._solving.stepper.counts_events
        targets = targets_of(self._model, self._events)
        also_set = [need.name for need in targets.values()]
        translation = Translation(self._model, overrides, self._start, counting, also_set)
        given = (*binding.parameters, *binding.constants)
        # Only the ids in use are translated, so a value that is missing for another is no error.
        scope: dict[str, Expression] = {n: Name(n) for n in (*self._model.ids(), *self._views())}
        scope |= {name: overrides.given[given_key(name)] for name in given}
        needs = {
            name: Need(view, target)
            for name in (*observed, *self._asked_for(binding))
            for view, inner in [view_of(name)]
            if (target := self._ids.find(inner, "observe")) and (name in scope or view == "value")
        }
        with self._in_the_file():
            if len(translation.states) > MAX_STATES:
                raise InputError(f"has more than the limit of {MAX_STATES:,} changing quantities.")
            if counting:
                system = systems.stochastic(
                    self._model, translation, binding.parameters, self._start
                )
            else:
                system = systems.differential(translation, binding.parameters, self._start)
            outputs = {name: translation.meaning(need) for name, need in needs.items()}
            for name, tree in outputs.items():
                if counting and uses_delay(tree):
                    raise InputError(f"has a delay in {name!r}, which 'gillespie' cannot run.")
            system = with_file_events(system, self._model, translation)
        scope |= outputs
        system = with_user_events(system, self._events, targets, translation, scope)
        if not counting:
            system = with_delayed_variables(system, outputs.values())
        through_rules = (tree for name, tree in outputs.items() if name not in given)
        used = names(
            *system.initial, *dict(system.variables).values(), *system.trees(), *through_rules
        )
        return Built(system, scope, frozenset(used))

    def _asked_for(self, binding: Binding) -> list[str]:
        quantities = self._quantities()
        columns = columns_of(binding.measurements, self.columns())
        return [n for c in columns if c not in self._observe for n in matching(c, quantities)]


def _content_of(sbml: object) -> tuple[bytes, str]:
    """The file's bytes, and its name if it has one."""
    if isinstance(sbml, bytes):
        return sbml, ""
    if isinstance(sbml, str) and sbml.lstrip().startswith("<"):
        return sbml.encode(), ""
    if isinstance(sbml, str | os.PathLike):
        return read_file(Path(sbml), MAX_BYTES), str(sbml)
    raise InputError(f"should be a file's name, not {reprlib.repr(sbml)}.", "sbml")
