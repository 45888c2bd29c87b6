"""A dynamical system as trees: the form that equations, reactions and SBML all compile from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from abcdist.models.language.expressions.algebra import ZERO, call, total
from abcdist.models.language.expressions.tree import (
    Call,
    Expression,
    Name,
    Number,
    Time,
    fold_up,
    walk,
)

NoiseSource = tuple[tuple[int, Expression], ...]  # for one W: (a state's index, its factor of dW)


@dataclass(frozen=True)
class Reaction:
    rate: Expression
    changes: tuple[tuple[int, float], ...]  # (a state's index, its net change)
    label: str = ""  # how messages refer to it, such as "reactions[2]"


@dataclass(frozen=True)
class Event:
    """When ``trigger`` turns true the event is queued, and after ``delay`` it is executed.

    Of the events that are due together, the one of highest priority goes first, and equal
    priorities are drawn at random. Events without one follow, in the order in which they were
    queued. Triggers are tested again after each. These are the semantics of SBML level 3.
    """

    label: str
    trigger: Expression
    assignments: tuple[tuple[str, Expression], ...] = ()  # to states and variables, all at once
    saved: tuple[Expression, ...] = ()  # computed as it is queued, and read as `saved_value`
    delay: Expression = ZERO
    priority: Expression | None = None
    persistent: bool = True  # otherwise it leaves the queue if its trigger turns false
    fires_at_start: bool = False  # if its trigger is true then
    failure: str = ""  # executing it fails the simulation, with this message

    def trees(self) -> Iterator[Expression]:
        yield from (self.trigger, self.delay, self.priority or ZERO, *self.saved)
        yield from (tree for _, tree in self.assignments)


def saved_value(index: int) -> Name:
    """In an event's assignments. No name of a user's has a space."""
    return Name(f"saved {index}")


def constraint(label: str, condition: Expression, failure: str) -> Event:
    """Fails a simulation in which ``condition`` is false, once the other events have had effect."""
    broken = call("not", condition)
    return Event(label, broken, persistent=False, fires_at_start=True, failure=failure)


@dataclass(frozen=True)
class Baseline:
    """In outputs, ``name`` is what ``tree`` was at the last of ``times``, or else at the start."""

    name: str
    tree: Expression
    times: tuple[tuple[float, ...], ...]  # for each experiment


@dataclass(frozen=True)
class System:
    """Every `Name` in these trees is in ``states`` or `held`; constants are numbers."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]  # the columns of ``theta``
    initial: tuple[Expression, ...]  # of parameters alone
    outputs: tuple[Expression, ...]  # reported at each time
    derivatives: tuple[Expression, ...] = ()  # for the differential solvers
    reactions: tuple[Reaction, ...] = ()  # for the solvers that count
    start: float = 0.0
    noise: tuple[NoiseSource, ...] = ()  # added to the derivatives, in Itô's sense
    events: tuple[Event, ...] = ()
    variables: tuple[tuple[str, Expression], ...] = ()  # what only events change, and its start
    baselines: tuple[Baseline, ...] = ()
    tabulated: tuple[tuple[str, Expression], ...] = ()  # parts of outputs that use only the time

    @property
    def held(self) -> tuple[str, ...]:
        """The names that are constant while a stepper works, and so are all parameters to it."""
        variables = (name for name, _ in self.variables)
        return (*self.parameters, *variables, *self.per_output)

    @property
    def per_output(self) -> tuple[str, ...]:
        """Those of `held` that the driver changes between outputs, unknown to the stepper."""
        return (*(name for name, _ in self.tabulated), *(each.name for each in self.baselines))

    def moving(self) -> set[str]:
        """The states that change between events."""
        changes = (*self.noise, *(reaction.changes for reaction in self.reactions))
        indices = {index for each in changes for index, _ in each}
        indices |= {index for index, slope in enumerate(self.derivatives) if slope != ZERO}
        return {self.states[index] for index in indices}

    def trees(self) -> Iterator[Expression]:
        """Every formula that is evaluated after the start."""
        yield from (*self.derivatives, *self.outputs)
        yield from (reaction.rate for reaction in self.reactions)
        yield from (tree for source in self.noise for _, tree in source)
        yield from (tree for event in self.events for tree in event.trees())
        yield from (baseline.tree for baseline in self.baselines)

    def delays(self) -> list[Call]:
        nodes = walk(*self.trees())
        return [node for node in nodes if isinstance(node, Call) and node.operator == "delay"]

    def at_start(self, trees: Sequence[Expression]) -> list[Expression]:
        """The values of ``trees`` before any event, in terms of parameters."""
        starts = (*zip(self.states, self.initial, strict=True), *self.variables)
        known: dict[Expression, Expression] = {Name(name): tree for name, tree in starts}
        known[Time()] = Number(self.start)

        def value(node: Expression, arguments: list[Expression]) -> Expression:
            if not isinstance(node, Call):
                return known.get(node, node)
            return arguments[0] if node.operator == "delay" else call(node.operator, *arguments)

        return fold_up(trees, value)


def as_differential(system: System) -> System:
    """The same network as rate equations: each state changes by its share of every flux."""
    fluxes: list[list[Expression]] = [[] for _ in system.states]
    for reaction in system.reactions:
        for state, change in reaction.changes:
            fluxes[state].append(call("mul", Number(change), reaction.rate))
    return replace(system, derivatives=tuple(map(total, fluxes)), reactions=())
