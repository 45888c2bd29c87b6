"""PEtab's experiments as conditions and events.

An experiment's first period gives initial values, and so does a plain change after a
pre-equilibration. Any other period is an event, whose time and values each experiment gives as
parameters. So experiments that change the same quantities share it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from abcdist.errors import InputError
from abcdist.models.experiments import START
from abcdist.models.language.expressions.parser import parse
from abcdist.models.language.expressions.tree import names
from abcdist.models.language.sbml.model import SBMLModel
from abcdist.problem.petab.tables import Period, Tables, Value

# A change comes before the model's own events at its time, even before they take their values.
_EARLIER = 1e-13


class Periods:
    def __init__(self, tables: Tables, model: SBMLModel) -> None:
        self._tables, self._model = tables, model
        self._in_assignments = set(names(*model.initial_assignments.values()))
        self._numbers: dict[Any, int] = {}
        self.conditions: dict[str, dict[str, Any]] = {}
        self.events: list[dict[str, Any]] = []
        self.constants: dict[str, Value] = {}
        for label in dict.fromkeys(row.experiment for row in tables.rows):
            if label:
                self.conditions[label] = self._condition(label, list(tables.experiments[label]))

    def _condition(self, label: str, periods: list[Period]) -> dict[str, Any]:
        own: dict[str, Any] = {}
        if settles := bool(periods and periods[0].time == -math.inf):
            before = periods.pop(0)
            if not self._is_fixed(before):
                raise InputError(
                    f"experiment {label} begins with a change by the model's own state."
                )
            own["equilibrate"] = f"{before.name or 'the model'}, until steady"
            self.conditions[own["equilibrate"]] = dict(before.changes)
            if self._tables.version == 2:
                own |= {n: v for n, v in before.changes.items() if not self._model.carries(n)}
        start = periods[0].time if periods else 0.0
        if start:
            own[START] = start
        if periods and self._is_fixed(periods[0]) and (not settles or self._is_plain(periods[0])):
            own |= periods.pop(0).changes
        return own | self._as_events(periods, start)

    def _is_fixed(self, period: Period) -> bool:
        return all(map(self._is_constant, period.changes.values()))

    def _is_constant(self, value: Value) -> bool:
        if self._tables.version == 1 or not isinstance(value, str):
            return True
        return set(names(parse(value))) <= {*self._tables.parameters, "inf"}

    def _is_plain(self, period: Period) -> bool:
        """Whether setting it as an initial value changes nothing else, and misses no trigger."""
        sizes = {species.compartment for species in self._model.species.values()}
        entangled = self._model.events or (sizes | self._in_assignments) & period.changes.keys()
        return self._tables.version == 1 or not entangled

    def _as_events(self, periods: Sequence[Period], start: float) -> dict[str, Value]:
        values: dict[str, Value] = {}
        seen = Counter[Any]()
        for period in (period for period in periods if period.changes):
            fixed = {n: v for n, v in period.changes.items() if self._is_constant(v)}
            form = tuple((n, None if n in fixed else v) for n, v in sorted(period.changes.items()))
            seen[form] += 1
            number = self._numbers.setdefault((form, seen[form]), len(self._numbers))
            prefix = f"period.change_{number + 1}"
            if number == len(self.events):
                targets = {name: value or f"{prefix}.{name}.value" for name, value in form}
                self.events.append({"at": f"{prefix}.time", "set": self._with_sizes(targets)})
                self.constants[f"{prefix}.time"] = "inf"
                self.constants |= {f"{prefix}.{name}.value": 0 for name in fixed}
            earlier = _EARLIER * max(abs(period.time), abs(start))
            values[f"{prefix}.time"] = max(period.time - earlier, start)
            values |= {f"{prefix}.{name}.value": value for name, value in fixed.items()}
        return values

    def _with_sizes(self, targets: Mapping[str, Value]) -> dict[str, Value]:
        """A new size leaves concentrations as they are, where an SBML event would keep amounts."""
        changed = dict(targets)
        for name, species in self._model.species.items():
            resized = species.compartment in targets and not species.means_amount
            if resized and name not in self._model.assignment_rules:
                value, size = changed.pop(name, name), targets[species.compartment]
                changed[f"amount({name})"] = f"({value}) * ({size})"
        return changed
