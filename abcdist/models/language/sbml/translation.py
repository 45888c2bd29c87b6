"""What an SBML model means: each of its ids as a tree of states, time and the priors.

Rules, reactions and initial assignments may refer to each other in any order. So each meaning is
defined by a generator that yields the meanings that it needs, and one loop supplies them, keeps
them, and finds cycles. Nothing recurses, however long a chain of rules is.

A state is either the variable of a rate rule, or a species that reactions change. Reactions
conserve amounts, which in a cell's volume are far below any absolute tolerance. So unless events
are counted, the state of a species that is measured in concentration is its amount over its
compartment's initial size. What only events change is a variable, and is kept in the same way.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Generator, Mapping
from typing import NamedTuple

from abcdist.errors import InputError
from abcdist.models.language.expressions.algebra import ONE, ZERO, call, substitute, total
from abcdist.models.language.expressions.calculus import derivative
from abcdist.models.language.expressions.tree import (
    Call,
    Expression,
    Name,
    Number,
    Time,
    fold_up,
    walk,
)
from abcdist.models.language.sbml.model import SBMLModel
from abcdist.models.language.sbml.overrides import Overrides, view_of


class Need(NamedTuple):
    """``view`` is value, amount, concentration, or of a state: state or slope."""

    view: str
    name: str
    at_start: bool = False


Definition = Generator[Need, Expression, Expression]


def state_of(name: str) -> Name:
    """A state needs a name of its own, since a prior on its initial value has the bare id."""
    return Name(f"{name}(t)")


class Translation:
    def __init__(
        self,
        model: SBMLModel,
        overrides: Overrides,
        start: float,
        counting: bool,
        also_set: Collection[str] = (),
    ) -> None:
        """``also_set`` has the ids that the user's own events set."""
        self._model, self._overrides = model, overrides
        self._start, self._counting = Number(start), counting
        self._known: dict[Need, Expression] = {}
        self._shares: dict[str, list[tuple[str, Expression]]] = defaultdict(list)
        for name, reaction in model.reactions.items():
            taken = [(each, Call("neg", (count,))) for each, count in reaction.reactants]
            for species, count in (*taken, *reaction.products):
                if not model.species[species].fixed:
                    self._shares[species].append((name, count))
        self.states = tuple(n for n in model.ids() if n in self._shares or n in model.rate_rules)
        self._set = {*model.set_by_events(), *also_set}
        self.variables = tuple(n for n in model.ids() if n in self._set and n not in self.states)
        self._ids = {state_of(name): name for name in (*self.states, *self.variables)}

    def meaning(self, need: Need) -> Expression:
        if need not in self._known:
            self._known[need] = self._run(need, self._define(need))
        return self._known[need]

    def formula(self, tree: Expression) -> Expression:
        """The meaning of a formula of the file's ids."""
        return self._run(Need("formula", ""), self._formula(tree, False))

    def assignments(self, values: Mapping[Need, Expression]) -> tuple[tuple[str, Expression], ...]:
        """What one event does to the states and variables, if it gives ids these values.

        A change of size leaves amounts as they are. That holds for a species that is set by the
        same event, too, as in the suite's cases 01779 and 01780.
        """
        new = {state_of(n.name).name: self._as_state(n, value) for n, value in values.items()}
        for name, species in self._model.species.items():
            if name in self._model.rate_rules and not species.means_amount and self._resizes():
                size, state = self.meaning(Need("value", species.compartment)), state_of(name)
                if (resized := substitute(size, new)) != size:
                    dilution = call("div", size, resized)
                    new[state.name] = call("mul", new.get(state.name, state), dilution)
        return tuple(new.items())

    def _resizes(self) -> bool:
        return any(self._varies(each.compartment) for each in self._model.species.values())

    def _as_state(self, need: Need, value: Expression) -> Expression:
        if (species := self._model.species.get(need.name)) is None:
            return value
        own = "amount" if species.means_amount else "concentration"
        view, size = own if need.view == "value" else need.view, Need("value", species.compartment)
        scaled = need.name not in self._model.rate_rules and self._is_scaled(need.name)
        stored = own if need.name in self._model.rate_rules else "amount"
        if scaled and view == "concentration" and not self._varies(species.compartment):
            return value
        if view != stored:
            value = call("mul" if stored == "amount" else "div", value, self.meaning(size))
        return call("div", value, self.meaning(size._replace(at_start=True))) if scaled else value

    def changes(self) -> dict[str, dict[str, Expression]]:
        """By reaction, the net change in the amount of each species."""
        changes: dict[str, dict[str, Expression]] = defaultdict(dict)
        for species, shares in self._shares.items():
            factor = self._model.species[species].conversion_factor
            for reaction, count in shares:
                tree = Call("mul", (count, Name(factor))) if factor else count
                change = self._run(Need("stoichiometry", reaction), self._formula(tree, False))
                before = changes[reaction].get(species, ZERO)
                changes[reaction][species] = call("add", before, change)
        return changes

    def _run(self, goal: Need, definition: Definition) -> Expression:
        waiting, stack = {goal: definition}, [goal]
        answer: Expression | None = None
        while True:
            try:
                current = waiting[stack[-1]]
                need = next(current) if answer is None else current.send(answer)
            except StopIteration as finished:
                if len(stack) == 1:
                    return finished.value
                del waiting[stack[-1]]
                answer = self._known[stack.pop()] = finished.value
                continue
            if need in waiting:
                cycle = dict.fromkeys(each.name for each in stack[stack.index(need) :])
                chain = " needs ".join([*cycle, need.name])
                raise InputError(f"defines {need.name!r} in terms of itself: {chain}.")
            if (answer := self._known.get(need)) is None:
                waiting[need] = self._define(need)
                stack.append(need)

    def _define(self, need: Need) -> Definition:
        view, name, at_start = need
        if view == "slope":
            return self._slope(name)
        if view == "state":
            return self._initial_state(name)
        if name in self._model.species:
            return self._species(view, name, at_start)
        return self._quantity(name, at_start)

    def _quantity(self, name: str, at_start: bool) -> Definition:
        model = self._model
        if name in model.reactions:
            if (rate := model.reactions[name].rate) is None:
                raise InputError(f"has no kinetic law for the reaction {name!r}.")
            return (yield from self._formula(rate, at_start))
        if name in model.assignment_rules:
            return (yield from self._formula(model.assignment_rules[name], at_start))
        if not at_start:
            changes = name in model.rate_rules or name in self._set
            return state_of(name) if changes else (yield Need("value", name, True))
        if name not in self._overrides.by_experiment:
            return (yield from self._own_start(name))
        _, start = self._overrides.by_experiment[name]
        return start.over(ZERO if start.always else (yield from self._own_start(name)))

    def _own_start(self, name: str) -> Definition:
        model = self._model
        if name in self._overrides.by_id:
            return (yield from self._formula(self._overrides.by_id[name].tree, True))
        if name in model.initial_assignments:
            return (yield from self._formula(model.initial_assignments[name], True))
        if (value := model.quantities[name].value) is None:
            raise _no_value(model.quantities[name].kind, name)
        return Number(value)

    def _species(self, view: str, name: str, at_start: bool) -> Definition:
        species = self._model.species[name]
        own = "amount" if species.means_amount else "concentration"
        known_as, tree = yield from self._species_as_known(name, own, at_start)
        wanted = own if view == "value" else view
        if known_as == wanted:
            return tree
        size = yield Need("value", species.compartment, at_start)
        return call("mul" if wanted == "amount" else "div", tree, size)

    def _species_as_known(
        self, name: str, own: str, at_start: bool
    ) -> Generator[Need, Expression, tuple[str, Expression]]:
        """Its amount or its concentration, whichever needs no conversion, and which that is."""
        model, species = self._model, self._model.species[name]
        if name in model.assignment_rules:
            return own, (yield from self._formula(model.assignment_rules[name], at_start))
        if at_start:
            return (yield from self._species_at_start(name, own))
        if name in model.rate_rules:
            return own, state_of(name)
        varies = self._varies(species.compartment)
        if name not in self._shares and name not in self._set:
            if varies:
                return "amount", (yield Need("amount", name, True))
            return (yield from self._species_at_start(name, own))
        if not self._is_scaled(name):
            return "amount", state_of(name)
        if not varies:
            return "concentration", state_of(name)
        return "amount", call(
            "mul", state_of(name), (yield Need("value", species.compartment, True))
        )

    def _species_at_start(
        self, name: str, own: str
    ) -> Generator[Need, Expression, tuple[str, Expression]]:
        if name not in self._overrides.by_experiment:
            return (yield from self._own_species_start(name, own))
        view, start = self._overrides.by_experiment[name]
        view = own if view == "value" else view
        if start.always:
            return view, start.given
        known_as, tree = yield from self._own_species_start(name, own)
        if known_as != view:
            size = yield Need("value", self._model.species[name].compartment, True)
            tree = call("mul" if view == "amount" else "div", tree, size)
        return view, start.over(tree)

    def _own_species_start(
        self, name: str, own: str
    ) -> Generator[Need, Expression, tuple[str, Expression]]:
        species = self._model.species[name]
        if override := self._overrides.by_id.get(name):
            view = own if override.view == "value" else override.view
            return view, (yield from self._formula(override.tree, True))
        if name in self._model.initial_assignments:
            return own, (yield from self._formula(self._model.initial_assignments[name], True))
        if species.amount is not None:
            return "amount", Number(species.amount)
        if species.concentration is not None:
            return "concentration", Number(species.concentration)
        raise _no_value("species", name)

    def _varies(self, name: str) -> bool:
        model = self._model
        return name in model.rate_rules or name in model.assignment_rules or name in self._set

    def _is_scaled(self, name: str) -> bool:
        return not (self._counting or self._model.species[name].means_amount)

    def _initial_state(self, name: str) -> Definition:
        if name in self._model.rate_rules or name not in self._model.species:
            return (yield Need("value", name, True))
        return (yield Need("concentration" if self._is_scaled(name) else "amount", name, True))

    def _slope(self, name: str) -> Definition:
        if name in self._model.rate_rules:
            return (yield from self._formula(self._model.rate_rules[name], False))
        if name not in self._shares:
            return ZERO
        species = self._model.species[name]
        fluxes = [Call("mul", (count, Name(reaction))) for reaction, count in self._shares[name]]
        terms = []
        for flux in fluxes:
            terms.append((yield from self._formula(flux, False)))
        slope = total(terms)
        if species.conversion_factor:
            slope = call("mul", slope, (yield Need("value", species.conversion_factor)))
        if not self._is_scaled(name):
            return slope
        size = yield Need("value", species.compartment, True)
        if isinstance(size, Number) and not 0 < abs(size.value) < math.inf:
            raise InputError(f"has {name!r} in a compartment of size {size.value:g}.")
        return call("mul", slope, call("div", ONE, size))

    def _formula(self, tree: Expression, at_start: bool) -> Definition:
        meanings: dict[Expression, Expression] = {}
        for node in walk(tree):
            if isinstance(node, Name):
                given = self._overrides.given.get(node.name)
                meanings[node] = given or (yield Need(*view_of(node.name), at_start))
            elif not isinstance(node, Call):
                meanings[node] = self._start if at_start and isinstance(node, Time) else node
            elif node.operator in ("rateOf", "delay"):
                meanings[node] = yield from self._over_time(node, meanings, at_start)
            else:
                meanings[node] = call(node.operator, *(meanings[each] for each in node.arguments))
        return meanings[tree]

    def _over_time(
        self, node: Call, meanings: dict[Expression, Expression], at_start: bool
    ) -> Definition:
        """``rateOf`` and ``delay`` need the whole course of their argument, even at the start."""
        course = meanings[node.arguments[0]]
        if at_start:
            course = yield from self._formula(node.arguments[0], False)
        if node.operator == "delay":
            result = self._delayed(course, meanings[node.arguments[1]])
        else:
            result = yield from self._rate_of(course)
        return (yield from self._at_start(result)) if at_start else result

    def _rate_of(self, course: Expression) -> Definition:
        """The chain rule, through time and every state."""
        terms = [derivative(course, Time())]
        started = call("ge", Time(), self._start)  # a delay may look back to when nothing moved
        for node in walk(course):
            if isinstance(node, Call) and node.operator == "delay":
                raise InputError("takes rateOf a delayed value, which is not supported.")
            if isinstance(node, Name) and node in self._ids:
                slope = yield Need("slope", self._ids[node])
                slope = call("ifelse", started, slope, ZERO) if self._model.has_delay else slope
                terms.append(call("mul", derivative(course, node), slope))
        return total(terms)

    def _delayed(self, course: Expression, lag: Expression) -> Expression:
        """The solver delays only states, so push the lag down to them and to the time."""
        if isinstance(lag, Number) and not 0 <= lag.value < math.inf:
            raise InputError(f"has a delay of {lag.value:g}. It must be finite, and 0 or more.")
        if self._model.history_varies:
            raise InputError(
                "has a delay, and initial assignments that depend on time. A history that varies "
                "is not supported."
            )

        def shift(node: Expression, arguments: list[Expression]) -> Expression:
            if isinstance(node, Call) and node.operator == "delay":
                return call("delay", node.arguments[0], call("add", lag, arguments[1]))
            if isinstance(node, Call):
                return call(node.operator, *arguments)
            if isinstance(node, Time):
                return call("sub", node, lag)
            return call("delay", node, lag) if node in self._ids else node

        return course if lag == ZERO else fold_up([course], shift)[0]

    def _at_start(self, course: Expression) -> Definition:
        values: dict[Expression, Expression] = {Time(): self._start}
        for node in walk(course):
            if isinstance(node, Name) and node in self._ids:
                values[node] = yield Need("state", self._ids[node], True)
            elif isinstance(node, Call):
                arguments = [values.get(each, each) for each in node.arguments]
                is_delay = node.operator == "delay"  # before the start, a state is as at the start
                values[node] = arguments[0] if is_delay else call(node.operator, *arguments)
        return values.get(course, course)


def _no_value(kind: str, name: str) -> InputError:
    return InputError(f"gives no value for the {kind} {name!r}. Give it a prior or a constant.")
