"""A system of differential equations as source.

Its functions read the time ``t`` and three blocks: the states ``y``, the delayed states ``past``,
and ``p``. That holds the parameters and, after them, every subexpression of parameters alone,
which is so computed once for a row and not at every stage.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from abcdist.models.language.expressions.algebra import ZERO
from abcdist.models.language.expressions.collecting import collected, fused
from abcdist.models.language.expressions.tree import (
    Call,
    Expression,
    Name,
    arguments_of,
    walk,
)
from abcdist.models.language.system import System
from abcdist.models.solvers.differential.jumps import dependents, find_jumps
from abcdist.models.solvers.events.source import comparisons_of
from abcdist.models.solvers.intervals import TIME, UNTIL
from abcdist.models.solvers.source import Functions, facts_source, function_source, positions
from abcdist.models.solvers.stepper import Program, Stepper

DEGREE = 4  # of the polynomials that history is kept as
_FEW_STATES = 8  # with more, the states alone give the processor enough independent work


def has_delays(system: System) -> bool:
    return bool(system.delays())


def rearranged(system: System, trees: Sequence[Expression]) -> list[Expression]:
    """Formulas of the system's names, in a form that is quicker to compute."""
    return collected(trees, _varying(system, trees))


def _varying(system: System, trees: Sequence[Expression]) -> set[Expression]:
    return dependents(trees, {TIME, *map(Name, (*system.states, *system.per_output))})


def write_equations(
    stepper: type[Stepper],
    system: System,
    own_functions: Functions | None = None,
    own_facts: Mapping[str, object] | None = None,
    own_leaves: Mapping[Expression, str] | None = None,
) -> Program:
    """What every integrator needs, and any functions and constants of the stepper's own.

    ``own_leaves`` has the code for any further arguments of those functions.
    """
    nodes = list(walk(*system.derivatives, *system.outputs))
    delays = system.delays()
    delayed = [system.states.index(_name_in(delay)) for delay in delays]
    noise = (tree for source in system.noise for _, tree in source)
    switching = (*system.derivatives, *noise, *comparisons_of(system).curves)
    jumps = find_jumps(replace(system, derivatives=switching), delays)

    rates = rearranged(system, system.derivatives)
    functions: Functions = {
        "initial": ("p", system.initial),
        "derivatives": ("t, y, p, past", fused(rates, _varying(system, rates))),
        "outputs": ("t, y, p, past", system.outputs),
        **{f"lag_{k}": ("t, y, p, past", delay.arguments[1:]) for k, delay in enumerate(delays)},
    }
    if jumps.times:
        functions["switch_times"] = ("p", jumps.times)
    if jumps.may_switch != ZERO:
        functions["may_switch"] = ("t, until, p", [jumps.may_switch])
    functions |= own_functions or {}

    leaves = {TIME: "t", UNTIL: "until", **positions(system.states, "y"), **(own_leaves or {})}
    varying = {*leaves, *map(Name, system.per_output)}
    derived = _fixed_parts([tree for _, trees in functions.values() for tree in trees], varying)
    parameters = positions(system.held, "p")
    leaves |= parameters | {node: f"p[{k}]" for k, node in enumerate(derived, len(parameters))}
    leaves |= {delay: f"past[{k}]" for k, delay in enumerate(delays)}
    # See `History`: two numbers for the step, and a polynomial for each delayed state.
    record_size = 2 + (DEGREE + 1) * len(set(delayed)) if delays else 0
    facts = {
        "STATES": len(system.states),
        "PARAMETERS": len(parameters),
        "DERIVED": len(derived),
        "OUTPUTS": len(system.outputs),
        "NODES": len(nodes),
        "SWITCHES": len(jumps.times),
        "DELAYED_STATES": delayed,
        "RECORD_SIZE": record_size,
        **(own_facts or {}),
    }
    parts = [facts_source(facts)]
    parts.append(function_source("derived", "p", derived, parameters))
    parts += [function_source(name, *function, leaves) for name, function in functions.items()]
    small = len(system.states) <= _FEW_STATES
    return Program(stepper, "\n\n".join(parts), small, record_size=record_size)


def _name_in(delay: Call) -> str:
    assert isinstance(delay.arguments[0], Name)
    return delay.arguments[0].name


def _fixed_parts(trees: Sequence[Expression], leaves: set[Expression]) -> list[Expression]:
    """The largest subexpressions that depend on none of ``leaves``."""
    varying = dependents(trees, leaves)
    parts = [part for node in walk(*trees) if node in varying for part in arguments_of(node)]
    calls = (node for node in (*trees, *parts) if isinstance(node, Call) and node not in varying)
    return list(dict.fromkeys(calls))
