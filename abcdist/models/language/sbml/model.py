"""What an SBML file states, as plain values. Formulas are trees whose names are the file's ids."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from abcdist.models.language.expressions.tree import Expression, names, uses_delay, uses_time
from abcdist.models.language.system import Event


@dataclass(frozen=True)
class Quantity:
    """A compartment, a parameter, or a stoichiometry that has an id."""

    kind: str
    value: float | None


@dataclass(frozen=True)
class Species:
    compartment: str
    amount: float | None  # the initial value is one of these two
    concentration: float | None
    means_amount: bool  # whether its id, in a formula, stands for its amount
    fixed: bool  # a boundary or constant species, which reactions do not change
    conversion_factor: str  # a parameter's id, or ""


@dataclass(frozen=True)
class Flux:
    """A reaction. Its id, in a formula, stands for its rate, in amount per time."""

    rate: Expression | None
    reactants: tuple[tuple[str, Expression], ...]  # each species with its stoichiometry
    products: tuple[tuple[str, Expression], ...]
    reversible: bool


@dataclass(frozen=True)
class SBMLModel:
    quantities: Mapping[str, Quantity]  # a reaction's local parameter is "reaction.parameter"
    species: Mapping[str, Species]
    reactions: Mapping[str, Flux]
    initial_assignments: Mapping[str, Expression]
    assignment_rules: Mapping[str, Expression]
    rate_rules: Mapping[str, Expression]
    events: tuple[Event, ...] = ()  # whose assignments are to ids
    constraints: tuple[tuple[str, Expression, str], ...] = ()  # a label, a condition and a message

    def __contains__(self, name: str) -> bool:
        return name in self.quantities or name in self.species or name in self.reactions

    def ids(self) -> tuple[str, ...]:
        return (*self.species, *self.quantities, *self.reactions)

    @cached_property
    def has_delay(self) -> bool:
        tables = (self.initial_assignments, self.assignment_rules, self.rate_rules)
        return uses_delay(
            *(tree for table in tables for tree in table.values()),
            *(each.rate for each in self.reactions.values() if each.rate),
            *(tree for event in self.events for tree in event.trees()),
            *(condition for _, condition, _ in self.constraints),
        )

    def set_by_events(self) -> set[str]:
        return {name for event in self.events for name, _ in event.assignments}

    def carries(self, name: str) -> bool:
        """Whether it is part of the state, and so keeps its value from a steady state."""
        return name in self.species or name in self.rate_rules or name in self.set_by_events()

    @cached_property
    def history_varies(self) -> bool:
        """Whether an initial assignment, which also holds before the start, depends on time."""
        rates = {name: each.rate for name, each in self.reactions.items() if each.rate}
        unvisited = {**self.assignment_rules, **rates}
        trees = list(self.initial_assignments.values())
        for tree in trees:
            trees.extend(unvisited.pop(name) for name in names(tree) if name in unvisited)
        return uses_time(*trees)
