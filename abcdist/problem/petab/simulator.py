"""The simulator that users make from a PEtab problem."""

from __future__ import annotations

import copy
import json
import os
import reprlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from abcdist.errors import InputError, within
from abcdist.models.base import Binding, Uses
from abcdist.models.language.design import Vocabulary
from abcdist.models.language.dynamics import Built
from abcdist.models.language.expressions.tree import Name, Number
from abcdist.models.language.formulas import Scope, Starts, read_constants
from abcdist.models.language.observe import Observable
from abcdist.models.language.sbml import SBML
from abcdist.models.language.system import System
from abcdist.models.observation.rows import RowValues
from abcdist.problem.petab.reading import read
from abcdist.problem.petab.statement import ROW, Statement, statement_of

_FIRST_PRIORITY = 1e300  # above that of any event of the model's own


class PEtab(SBML):
    """A PEtab problem of version 1 or 2, whose model is SBML.

    A `Model` of it has the problem's priors, fixed parameters and conditions, unless it is given
    others. A `Problem` of it needs no data.

    Args:
        petab: The path of the YAML file.
        solver: As for `ODE`.
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed in a step.
        max_steps: A simulation that needs more steps is a counted failure.
        step: The step size of ``"rk4"``, or the largest step of the other solvers.
    """

    def __init__(
        self,
        petab: str | os.PathLike[str] | Mapping[str, Any],
        *,
        solver: str = "auto",
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        step: float | None = None,
    ) -> None:
        self.statement: Statement | None = None  # an archive holds its parts elsewhere
        if isinstance(petab, str | os.PathLike):
            source = read(path := Path(petab))
            with within(file=str(path)):
                self.statement = statement_of(source)
            content = json.dumps(self.statement.simulator).encode()
            petab = {"model": source.sbml, "statement": content, "files": dict(source.files)}
        if not (isinstance(petab, Mapping) and isinstance(petab.get("statement"), bytes)):
            raise InputError(f"should be a YAML file's name, not {reprlib.repr(petab)}.", "petab")
        self._stored, self._stated = dict(petab), json.loads(petab["statement"])
        super().__init__(
            petab["model"],
            **{key: self._stated[key] for key in ("initial", "observe", "events")},
            solver=solver,
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            step=step,
        )

    def describe(self) -> dict[str, Any]:
        return {"petab": self._stored, **self._solving.describe()}

    def uses(self, headers: Collection[str], given: Collection[str]) -> Uses:
        return Uses()

    def without_noise(self) -> PEtab:
        plain, formulas = copy.copy(self), self._stated["observables"].items()
        plain._observe = {name: Observable.read(f, f"observable {name}") for name, f in formulas}
        return plain

    def _vocabulary(self) -> Vocabulary:
        return replace(super()._vocabulary(), spare=frozenset(self._stated["spare"]))

    def _row_values(self, binding: Binding, scope: Scope) -> dict[str, RowValues]:
        if (rows := binding.measurements.row_inputs.get(ROW)) is None:
            raise InputError("is PEtab, which has measurements of its own. Leave the data out.")
        overrides = [self._stated["overrides"][int(row)] for row in rows]
        columns = {name: column for column, name in enumerate(binding.parameters)}
        constants: Mapping[str, Any] = read_constants(binding)
        every = dict.fromkeys(name for own in self._stated["overrides"] for name in own)
        values = {
            name: RowValues(np.full(len(rows), np.nan), np.full(len(rows), -1)) for name in every
        }
        for row, own in enumerate(overrides):
            for placeholder, given in own.items():
                numbers, places = (
                    values[placeholder].numbers,
                    np.asarray(values[placeholder].columns),
                )
                if given in columns:
                    numbers[row], places[row] = 0.0, columns[given]
                elif given in constants or not isinstance(given, str):
                    numbers[row] = constants[given].value if given in constants else given
                else:
                    raise InputError(
                        f"overrides {placeholder} by {given!r}, which is neither a number nor in "
                        "the parameter table."
                    )
        return values

    def _build(self, binding: Binding, starts: Starts) -> Built:
        built = super()._build(binding, starts)
        changes = {event.place: number for number, event in enumerate(self._events, 1)}
        events = tuple(
            replace(event, priority=Number(_FIRST_PRIORITY * changes[event.label]))
            if event.label in changes and self._model.events
            else event
            for event in built.system.events
        )
        return replace(built, system=replace(built.system, events=events))

    def _before(self, system: System) -> System:
        """In PEtab, time runs and events fire on the way."""
        carried = (*system.states, *(name for name, _ in system.variables))
        return replace(system, outputs=tuple(map(Name, carried)))

    def _after(self, system: System) -> System:
        """A trigger that was true at the steady state has had its effect."""
        own = {event.label for event in self._model.events}
        events = (replace(e, fires_at_start=False) if e.label in own else e for e in system.events)
        return replace(system, events=tuple(events))
