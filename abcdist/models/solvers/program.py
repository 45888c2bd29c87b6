"""The whole source of a system: the stepper's part, and the driver's own."""

from __future__ import annotations

import functools
from dataclasses import replace

from abcdist.models.language.expressions.algebra import ZERO
from abcdist.models.language.expressions.tree import Time
from abcdist.models.language.system import System
from abcdist.models.solvers.events.source import saved_leaves, write_events
from abcdist.models.solvers.source import Functions, facts_source, function_source, positions
from abcdist.models.solvers.steady import write_steady
from abcdist.models.solvers.stepper import Program, Stepper


@functools.lru_cache(maxsize=16)  # a run binds its models several times
def write_program(stepper: type[Stepper], system: System, settles: bool) -> Program:
    """A system without variables, events, baselines or a steady state gets nothing added."""
    program = stepper.write(system)
    facts: dict[str, object] = {}
    functions: Functions = {}
    leaves = {Time(): "t", **positions(system.states, "y"), **positions(system.held, "p")}
    leaves |= {delay: f"past[{place}]" for place, delay in enumerate(system.delays())}
    tracked = [baseline.tree for baseline in system.baselines]
    blanks = [ZERO] * len(system.tabulated)
    if starts := [*(tree for _, tree in system.variables), *blanks, *system.at_start(tracked)]:
        facts["VARIABLES"] = len(starts)  # they are the last of the parameters
        functions["variables"] = ("p", starts)
    if blanks:
        facts["TABULATED"] = len(blanks)  # they stand just before the baselines
    if tracked:
        facts["BASELINES"] = len(tracked)  # and these are the last of the variables
        functions["baselines"] = ("t, y, p, past", tracked)
    if system.events:
        own_facts, own_functions = write_events(system, stepper.whole_counts)
        facts, functions = facts | own_facts, functions | own_functions
        leaves |= saved_leaves(system)
    if settles:
        own_functions, own_leaves = write_steady(system)
        functions, leaves = functions | own_functions, leaves | own_leaves
    if not functions:
        return program
    parts = [function_source(name, *function, leaves) for name, function in functions.items()]
    return replace(program, source="\n\n".join([program.source, facts_source(facts), *parts]))
