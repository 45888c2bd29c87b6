"""A dynamical system as trees: the form that equations, reactions and SBML all compile from."""

from __future__ import annotations

from dataclasses import dataclass

from abcdist.simulators.expressions.tree import Expression


@dataclass(frozen=True)
class Reaction:
    rate: Expression
    changes: tuple[tuple[int, float], ...]  # (a state's index, its net change)


@dataclass(frozen=True)
class System:
    """Every `Name` in these trees is in ``states`` or ``parameters``; constants are numbers."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]  # the columns of ``theta``
    initial: tuple[Expression, ...]  # of parameters alone
    outputs: tuple[Expression, ...]  # reported at each time
    derivatives: tuple[Expression, ...] = ()  # for the differential solvers
    reactions: tuple[Reaction, ...] = ()  # for Gillespie
    start: float = 0.0
