"""Priors, constants and ``initial``, matched to the values that they replace in the file."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from abcdist.errors import InputError, suggest
from abcdist.models.base import Binding
from abcdist.models.language.expressions.parser import NAMED_NUMBERS
from abcdist.models.language.expressions.tree import (
    Expression,
    Name,
    Time,
    names,
    uses_delay,
    uses_increase,
)
from abcdist.models.language.formulas import ONLY_OBSERVED, Formula, Start, Starts, read_constants
from abcdist.models.language.sbml.mathml import renamed
from abcdist.models.language.sbml.model import SBMLModel

_VIEW = re.compile(r"(amount|concentration)\((.+)\)")


def view_of(name: str) -> tuple[str, str]:
    """``amount(X)`` gives ``("amount", "X")``, and ``X`` gives ``("value", "X")``."""
    found = _VIEW.fullmatch(name)
    return (found[1], found[2]) if found else ("value", name)


@dataclass(frozen=True)
class Override:
    """A new initial value. Its names are the model's, or else keys of `Overrides.given`."""

    view: str  # "value", "amount" or "concentration"
    tree: Expression
    place: str


@dataclass(frozen=True)
class Overrides:
    by_id: Mapping[str, Override]
    given: Mapping[str, Expression]  # each prior and constant, under `given_key` of its name
    by_experiment: Mapping[str, tuple[str, Start]]  # by id, with its view. It goes over the rest


def given_key(name: str) -> str:
    """No id has a space, so a prior cannot be mistaken for the id that it overrides."""
    return f"given {name}"


class Names:
    """The ids, and the other names by which a reaction's local parameter may be called."""

    def __init__(self, model: SBMLModel) -> None:
        self._model = model
        self._aliases = defaultdict(list)
        for name in model.quantities:
            if "." in name:
                self._aliases[name.replace(".", "_")].append(name)
                self._aliases[name.partition(".")[2]].append(name)

    def find(self, name: str, place: str) -> str | None:
        if name in self._model:
            return name
        local = self._aliases.get(name, [])
        if len(local) > 1:
            raise InputError(
                f"could mean the local parameter of {len(local)} reactions. Name one, as "
                f'"{local[0]}", or tie them with initial = {{ "{local[0]}" = "shared", '
                f'"{local[1]}" = "shared" }}.',
                place,
            )
        return local[0] if local else None

    def unknown(self, name: str, place: str) -> InputError:
        hint = suggest(name, [*self._model.ids(), *self._aliases])
        return InputError(f"is not an id in the SBML model. {hint}", place)


def overrides_of(
    model: SBMLModel,
    binding: Binding,
    initial: Mapping[str, Formula],
    observed: Collection[str],
    starts: Starts,
) -> Overrides:
    """``observed`` holds the names that ``observe`` uses, which need not be in the model."""
    known = Names(model)
    values = {name: Name(name) for name in binding.parameters} | read_constants(binding)
    used = {*observed, *names(*(formula.tree for formula in initial.values()))}
    by_id: dict[str, Override] = {}
    for name in values:
        place = f"{'priors' if name in binding.parameters else 'constants'}.{name}"
        if target := known.find(name, place):
            _add(by_id, model, target, Override("value", Name(given_key(name)), place))
        elif name not in used and name not in binding.used_by_priors:
            raise known.unknown(name, place)
    for key, formula in initial.items():
        view, name = view_of(key)
        target = known.find(name, formula.place)
        if target is None or (view != "value" and target not in model.species):
            raise known.unknown(name, formula.place)
        tree = _in_model_terms(formula, model, known, values)
        _add(by_id, model, target, Override(view, tree, formula.place))
    seen: dict[str, Override] = {}
    by_experiment = {}
    for key, start in starts.items():
        (view, name), place = view_of(key), f"conditions: {key}"
        target = known.find(name, place) or name
        _add(seen, model, target, Override(view, start.given, place))
        by_experiment[target] = view, start
    given = {given_key(name): value for name, value in values.items()}
    return Overrides(by_id, given, by_experiment)


def _add(by_id: dict[str, Override], model: SBMLModel, target: str, override: Override) -> None:
    if target in by_id:
        raise InputError(
            f"sets {target!r}, as {by_id[target].place} does. Keep one of the two.", override.place
        )
    if target in model.assignment_rules or target in model.reactions:
        by = "its kinetic law" if target in model.reactions else "an assignment rule"
        raise InputError(
            f"cannot be set, since {by} gives {target!r} at every moment. "
            "Set what that formula uses.",
            override.place,
        )
    by_id[target] = override


def _in_model_terms(
    formula: Formula, model: SBMLModel, known: Names, given: Collection[str]
) -> Expression:
    if uses_delay(formula.tree):
        raise InputError("uses delay(), but nothing precedes the start.", formula.place)
    if uses_increase(formula.tree):
        raise InputError(ONLY_OBSERVED, formula.place)
    meanings: dict[str, Expression] = {}
    for name in names(formula.tree):
        view, inner = view_of(name)
        if name in given:
            meanings[name] = Name(given_key(name))
        elif view == "value" and (target := known.find(name, formula.place)):
            meanings[name] = Name(target)
        elif name == "t" or name in NAMED_NUMBERS:
            meanings[name] = NAMED_NUMBERS.get(name, Time())
        elif inner not in model.species:
            raise InputError(
                f"uses {name!r}, which is not an id in the SBML model, a prior or a constant. "
                + suggest(inner, [*given, *model.ids()]),
                formula.place,
            )
    return renamed(formula.tree, meanings)
