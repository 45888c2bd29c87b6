"""Models stated as reaction networks: ``"X + Y -> 2 Y; c*X*Y"``."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from abcdist.errors import InputError, suggest, within
from abcdist.models.base import Binding
from abcdist.models.language.dynamics import Built, Dynamics
from abcdist.models.language.expressions.parser import NAME, check_length, is_name, parse, quote
from abcdist.models.language.expressions.tree import names
from abcdist.models.language.formulas import (
    Formula,
    Starts,
    as_written,
    read_states,
    require_initial,
    resolve_finite,
    resolve_initial,
)
from abcdist.models.language.system import Reaction, System

MAX_REACTIONS = 5_000

_EXAMPLE = '"X + Y -> 2 Y; c*X*Y"'
# A coefficient has no exponent, so that "2E1" is two of the species E1.
_TERM = re.compile(rf"(?:([0-9]{{1,9}}(?:\.[0-9]+)?)\s*(?:\*\s*)?)?({NAME})")
_NOTHING = ("", "0", "∅")


@dataclass(frozen=True)
class WrittenReaction:
    changes: Mapping[str, float]  # net, by species; 0 for a catalyst
    rate: Formula


def read_reaction(text: object, place: str) -> WrittenReaction:
    with within(place):
        if not isinstance(text, str):
            raise InputError(f"should be text such as {_EXAMPLE}, not {reprlib.repr(text)}.")
        check_length(text)
        scheme, _, rate = text.replace("→", "->").partition(";")
        if "<" in scheme or "⇌" in scheme:
            raise InputError(f"is {quote(text)}. Write each direction as a reaction with '->'.")
        if scheme.count("->") != 1:
            raise InputError(f"is {quote(text)}, but needs one '->', as in {_EXAMPLE}.")
        if not rate.strip():
            raise InputError(f"is {quote(text)}, but needs ';' and a rate law, as in {_EXAMPLE}.")
        changes: dict[str, float] = {}
        for sign, side in zip((-1, 1), scheme.split("->"), strict=True):
            for count, species in _terms(side.strip()):
                changes[species] = changes.get(species, 0.0) + sign * count
        if not changes:
            raise InputError(f"is {quote(text)}, which has no species on either side.")
        return WrittenReaction(changes, Formula(place, text, parse(rate.strip())))


def _terms(side: str) -> list[tuple[float, str]]:
    terms = []
    for term in [] if side in _NOTHING else side.split("+"):
        found = _TERM.fullmatch(term.strip())
        if found is None or not is_name(found[2]):
            raise InputError(
                f"has {quote(term.strip())} where a species should be. A side is a sum such as "
                "'X + 2 Y', or is empty."
            )
        terms.append((float(found[1] or 1), found[2]))
    return terms


class Reactions(Dynamics):
    """A reaction network, simulated exactly event by event, or as its rate equations.

    >>> Reactions(["-> X; k", "X -> ; d*X"], initial={"X": 0}).columns()
    ('X',)

    Args:
        reactions: Each as ``"reactants -> products; rate"``. The rate is the whole law, such as
            ``c*X*Y``, and not a mass-action constant.
        initial: Each species' count at ``start``: a number, or a formula of parameters.
        start: The time of the initial values.
        observe: Formulas for the data's columns. A distribution, such as
            ``"binomial(X, 0.1)"``, adds noise. By default a column is the species of its name.
        solver: ``"gillespie"``, which is exact; ``"tau"`` or ``"langevin"``, which approximate it
            for large counts; or any solver of `ODE` for the rate equations.
        rtol: The relative error allowed in a step of the rate equations.
        atol: The absolute error allowed in such a step.
        max_steps: A simulation that needs more events, or steps, is a counted failure.
        step: The step size of ``"rk4"``, or the largest step of the other solvers.
        events: As for `ODE`.
        equilibrate: As for `ODE`, with a solver of the rate equations.
    """

    def __init__(
        self,
        reactions: Sequence[str],
        *,
        initial: Mapping[str, str | float],
        start: float = 0,
        observe: Mapping[str, str] | None = None,
        solver: str = "gillespie",
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        step: float | None = None,
        events: Sequence[Mapping[str, Any]] | None = None,
        equilibrate: bool | Mapping[str, str | float] = False,
    ) -> None:
        self._reactions = _read_reactions(reactions)
        self._initial = read_states(initial, "initial", "{ X = 100 }")
        self._check_species()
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

    def _check_species(self) -> None:
        species = dict.fromkeys(name for reaction in self._reactions for name in reaction.changes)
        modifiers = names(*(reaction.rate.tree for reaction in self._reactions))
        for name in self._initial:
            if name not in species and name not in modifiers:
                raise InputError(f"is in no reaction. {suggest(name, species)}", f"initial.{name}")
        require_initial(species, [name for name in self._initial if name in species])

    def _statement(self) -> dict[str, Any]:
        written = [reaction.rate.written for reaction in self._reactions]
        return {"reactions": written, "initial": as_written(self._initial)}

    def _default_columns(self) -> tuple[str, ...]:
        return tuple(self._initial)

    def _rates(self) -> tuple[Formula, ...]:
        return tuple(reaction.rate for reaction in self._reactions)

    def _formulas(self) -> tuple[Formula, ...]:
        return (*self._rates(), *self._initial.values())

    def _build(self, binding: Binding, starts: Starts) -> Built:
        index = {state: place for place, state in enumerate(self._initial)}
        first, scope = self._scopes(tuple(index), binding)
        reactions = tuple(
            Reaction(
                resolve_finite(written.rate, scope, index),
                tuple((index[name], change) for name, change in written.changes.items() if change),
                written.rate.place,
            )
            for written in self._reactions
        )
        system = System(
            tuple(index),
            binding.parameters,
            initial=tuple(resolve_initial(self._initial, first, self._start, starts).values()),
            outputs=(),
            reactions=reactions,
            start=self._start,
        )
        return self._built(system, (first, scope))


def _read_reactions(reactions: object) -> list[WrittenReaction]:
    if isinstance(reactions, str | bytes) or not isinstance(reactions, Sequence) or not reactions:
        raise InputError(
            f"should be a list such as [{_EXAMPLE}], not {reprlib.repr(reactions)}.", "reactions"
        )
    if len(reactions) > MAX_REACTIONS:
        raise InputError(
            f"has {len(reactions):,} entries; the limit is {MAX_REACTIONS:,}.", "reactions"
        )
    return [read_reaction(text, f"reactions[{number}]") for number, text in enumerate(reactions, 1)]
