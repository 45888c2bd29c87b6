"""``conditions``: what a model sets in each experiment, as formulas of its priors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.errors import InputError, suggest
from abcdist.models.base import Binding
from abcdist.models.experiments import START, Condition, Experiment, label_text, labels_like
from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.expressions.parser import parse
from abcdist.models.language.expressions.tree import Expression, Name, Number, names, uses_time
from abcdist.models.language.formulas import (
    Formula,
    Scope,
    in_dependency_order,
    read_number,
    read_table,
    resolve,
)

UNSET = Number(math.nan)  # leaves a value to the model

_EXAMPLE = '{ drug = { k = "k_drug" } }'


def read_conditions(table: Any) -> dict[str, Condition]:
    if isinstance(table, Mapping):
        table = {label_text(label): entry for label, entry in table.items()}
    conditions = {}
    for label, entry in read_table({} if table is None else table, "conditions", _EXAMPLE).items():
        place = f"conditions.{label}"
        values = read_table(entry, place, '{ k = "k_drug" }')
        for key, value in values.items():
            if isinstance(value, Mapping) and key[0].isdigit():
                raise InputError(f'needs quotes around its label: "{label}.{key}".', place)
        start = read_number(values.pop(START), f"{place}.{START}") if START in values else None
        conditions[label] = Condition(place, values, values.pop("equilibrate", None), start)
    return {label: _with_known_label(one, conditions) for label, one in conditions.items()}


def _with_known_label(condition: Condition, known: Mapping[str, Condition]) -> Condition:
    if (label := condition.equilibrate) is None:
        return condition
    place, found = f"{condition.place}.equilibrate", labels_like(label, known)
    if len(found) != 1:
        raise InputError(
            f"is {label!r}, which is not an entry of conditions. {suggest(str(label), known)} "
            "An entry may be empty, and needs no data.",
            place,
        )
    before = known[found[0]]
    if before.equilibrate is not None and labels_like(before.equilibrate, known) != found:
        raise InputError(
            f"is {label!r}, which itself starts from another steady state. Name a condition that "
            "starts from the initial values.",
            place,
        )
    return replace(condition, equilibrate=found[0])


def condition_of(label: str, conditions: Mapping[str, Condition]) -> Condition:
    """A label without an entry leaves the model as it is."""
    found = labels_like(label, conditions) if label not in conditions else [label]
    return conditions[found[0]] if len(found) == 1 else Condition(f"conditions.{label}")


def names_used(conditions: Iterable[Condition]) -> set[str]:
    """In their formulas. Text that is no formula may be meant for a function."""
    used: set[str] = set()
    for text in {v for one in conditions for v in one.values.values() if isinstance(v, str)}:
        try:
            used.update(names(parse(text)))
        except InputError:
            continue
    return used


def inputs_of(experiment: Experiment, binding: Binding) -> dict[str, float]:
    """A prior hides an input of its name. So does a constant, unless the input is declared."""
    study = binding.measurements.study
    hidden = {*binding.parameters, *binding.constants.keys() - (study.declared if study else ())}
    return {name: value for name, value in experiment.inputs if name not in hidden}


def resolve_values(formulas: Mapping[str, Formula], scope: Scope) -> dict[str, Expression]:
    """A formula may use the others' results. Its own name means what it would be without it."""
    needs = {
        name: [other for other in names(formula.tree) if other in formulas and other != name]
        for name, formula in formulas.items()
    }
    known = dict(scope)
    for name in in_dependency_order(needs, formulas, "Write it in terms of priors."):
        formula = formulas[name]
        known[name] = tree = resolve(formula, known, ())
        if uses_time(tree):
            raise InputError(
                "uses t, but a condition's values are constant. Put t in the model's own formulas, "
                "or make the change an event.",
                formula.place,
            )
    return {name: known[name] for name in formulas}


class ValueTable:
    """Every distinct value that the experiments need, computed once for each row of ``theta``."""

    def __init__(self, parameters: Sequence[str]) -> None:
        self._parameters = tuple(parameters)
        self._columns: dict[Expression, int] = {Name(n): k for k, n in enumerate(parameters)}
        self._numbers = [0.0] * len(parameters)
        self._formulas: dict[int, Expression] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def columns(self, trees: Iterable[Expression]) -> Integers:
        """Where these will stand."""
        return np.array([self._column(tree) for tree in trees], dtype=np.int64)

    def _column(self, tree: Expression) -> int:
        if tree not in self._columns:
            self._columns[tree] = len(self._numbers)
            if not isinstance(tree, Number):
                self._formulas[len(self._numbers)] = tree
            self._numbers.append(tree.value if isinstance(tree, Number) else 0.0)
        return self._columns[tree]

    def __call__(self, theta: Floats) -> tuple[Floats, dict[int, str]]:
        """The table, and a message for each row in which a formula is undefined."""
        table = np.tile(np.array(self._numbers, dtype=float), (len(theta), 1))
        table[:, : len(self._parameters)] = theta
        if not self._formulas:
            return table, {}
        values = dict(zip(self._parameters, np.ascontiguousarray(theta.T), strict=True))
        for column, tree in self._formulas.items():
            table[:, column] = evaluate(tree, values)
        undefined = np.flatnonzero(np.isnan(table[:, list(self._formulas)]).any(axis=1))
        return table, dict.fromkeys(undefined.tolist(), "A formula in conditions is undefined.")
