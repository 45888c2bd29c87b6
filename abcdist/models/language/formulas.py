"""From what a user wrote to trees in which every name has a meaning.

Reading happens when a simulator is made, and finds bad types and bad syntax. Resolving happens
when it is bound, since only then are the priors and constants known.
"""

from __future__ import annotations

import graphlib
import math
import numbers
import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from abcdist.errors import InputError, suggest, within
from abcdist.models.base import Binding
from abcdist.models.language.expressions.algebra import call, substitute
from abcdist.models.language.expressions.parser import (
    NAMED_NUMBERS,
    constant_value,
    is_name,
    parse,
    quote,
)
from abcdist.models.language.expressions.tree import (
    Call,
    Expression,
    Name,
    Number,
    Time,
    names,
    uses_delay,
    uses_increase,
    walk,
)

Scope = Mapping[str, Expression]  # what each name stands for

MAX_STATES = 2_000
ALWAYS_TIME = "the.model.time"  # for generated formulas, since a model may have its own "t"
ONLY_OBSERVED = "uses increase(), which is about the data's times, and so belongs in observe."


@dataclass(frozen=True)
class Formula:
    place: str  # such as "ode.I"
    written: str | float
    tree: Expression
    is_observed: bool = False  # it is in ``observe``


@dataclass(frozen=True)
class Start:
    """An initial value that each experiment may give, as a parameter. NaN stands for none."""

    given: Name
    always: bool  # every experiment gives it

    def over(self, own: Expression) -> Expression:
        is_given = call("eq", self.given, self.given)
        return self.given if self.always else call("ifelse", is_given, self.given, own)


Starts = Mapping[str, Start]


def read_number(value: object, place: str, expected: str = "a number") -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"should be {expected}, not {reprlib.repr(value)}.", place)
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"should be finite, not {number}.", place)
    return number


def read_formula(value: object, place: str) -> Formula:
    if isinstance(value, str):
        with within(place):
            return Formula(place, value, parse(value))
    number = read_number(value, place, "a number, or a formula in quotes")
    return Formula(place, int(value) if isinstance(value, int) else number, Number(number))


def read_table(table: object, place: str, example: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"should be a table such as {example}, not {reprlib.repr(table)}.", place)
    for key in table:
        if not isinstance(key, str) or not key.strip():
            raise InputError(f"has the key {reprlib.repr(key)}, where a name should be.", place)
    return dict(table)


def read_states(table: object, place: str, example: str) -> dict[str, Formula]:
    """A table with one formula for each state."""
    entries = read_table(table, place, example)
    if not entries:
        raise InputError(f"is empty. It should be a table such as {example}.", place)
    if len(entries) > MAX_STATES:
        raise InputError(f"has {len(entries):,} states; the limit is {MAX_STATES:,}.", place)
    for state in entries:
        if not is_name(state):
            raise InputError(
                f"has the key {quote(state)}, which cannot be a state's name. Use letters, digits "
                "and '_', beginning with a letter; 'and', 'or' and 'not' are taken.",
                place,
            )
    return {state: read_formula(value, f"{place}.{state}") for state, value in entries.items()}


def as_written(formulas: Mapping[str, Formula]) -> dict[str, str | float]:
    return {name: formula.written for name, formula in formulas.items()}


def read_constants(binding: Binding) -> dict[str, Expression]:
    """The constants as numbers. One may be text such as ``"1/7"``."""
    constants: dict[str, Expression] = {}
    for name, value in binding.constants.items():
        formula = read_formula(value, f"constants.{name}")
        if name in binding.parameters:
            raise InputError("also has a prior. Keep one of the two.", formula.place)
        with within(formula.place):
            constants[name] = Number(constant_value(formula.tree))
    return constants


def scope_of(states: Collection[str], binding: Binding) -> dict[str, Expression]:
    """The names of a model whose parameters are its priors and constants."""
    for table, given in (("priors", binding.parameters), ("constants", binding.constants)):
        for name in given:
            if name in states:
                raise InputError(
                    "has the name of a state. If it is meant for the state's initial value, call "
                    f'it {name}0 and write initial = {{ {name} = "{name}0" }}.',
                    f"{table}.{name}",
                )
    return {name: Name(name) for name in (*states, *binding.parameters)} | read_constants(binding)


def resolve(formula: Formula, scope: Scope, states: Collection[str]) -> Expression:
    """The formula's tree in terms of states, parameters, time and numbers alone."""
    meanings = {"t": Time(), ALWAYS_TIME: Time(), **NAMED_NUMBERS, **scope}
    with within(formula.place):
        for name in names(formula.tree):
            if name not in meanings:
                raise InputError(_unknown(name, scope))
        if not formula.is_observed and uses_increase(formula.tree):
            raise InputError(ONLY_OBSERVED)
        _check_delays(formula.tree, meanings, states)
        tree = substitute(formula.tree, meanings)
        if any(isinstance(node, Number) and math.isnan(node.value) for node in walk(tree)):
            raise InputError("has a part that is undefined, as 0/0 and log(-1) are.")
    return tree


def resolve_finite(formula: Formula, scope: Scope, states: Collection[str]) -> Expression:
    tree = resolve(formula, scope, states)
    if isinstance(tree, Number) and math.isinf(tree.value):
        raise InputError("is infinite. Look for a division by zero.", formula.place)
    return tree


def _unknown(name: str, scope: Scope) -> str:
    if name.endswith(")") and not any(known.endswith(")") for known in scope):
        return f"uses {name}, which only SBML models have. Write the state's name alone."
    remedy = {"time": "Time is called t.", "e": "Give it a prior, or write exp(1)."}.get(name)
    return (
        f"uses {quote(name)}, which is not a state, a prior or a constant. "
        f"{remedy or suggest(name[:100], scope)}"
    )


def _check_delays(tree: Expression, meanings: Scope, states: Collection[str]) -> None:
    for node in walk(tree):
        if isinstance(node, Call) and node.operator == "delay":
            delayed, lag = (substitute(argument, meanings) for argument in node.arguments)
            if not (isinstance(delayed, Name) and delayed.name in states):
                raise InputError(f"delays {names(node)[0]!r}, but only a state can be delayed.")
            if isinstance(lag, Number) and not 0 <= lag.value < math.inf:
                raise InputError(f"has a delay of {lag.value:g}. It must be finite, and 0 or more.")


def in_dependency_order(
    needs: Mapping[str, list[str]], formulas: Mapping[str, Formula], remedy: str
) -> list[str]:
    """Each name after those that it needs. A cycle is an error that ends with ``remedy``."""
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"depends on itself ({' needs '.join(cycle)}). {remedy}", formulas[cycle[0]].place
        ) from None


def resolve_initial(
    initial: Mapping[str, Formula], scope: Scope, start: float, starts: Starts
) -> dict[str, Expression]:
    """Initial values in terms of parameters. In them, a state stands for its own initial value."""
    needs = {
        state: [name for name in names(formula.tree) if name in initial]
        for state, formula in initial.items()
    }
    order = in_dependency_order(needs, initial, "Give it a number or a parameter.")
    known = {"t": Number(start), **scope}
    for state in order:
        if uses_delay(initial[state].tree):
            raise InputError("uses delay(), but nothing precedes the start.", initial[state].place)
        own = resolve_finite(initial[state], known, ())
        known[state] = starts[state].over(own) if state in starts else own
    return {state: known[state] for state in initial}


def require_initial(states: Collection[str], initial: Collection[str]) -> None:
    for state in states:
        if state not in initial:
            strays = [name for name in initial if name not in states]
            remedy = f"Is {strays[0]!r} a slip for it?" if strays else f"Add {state} = 0, say."
            raise InputError(f"gives no value for {state!r}. {remedy}", "initial")
