"""The output times of one or more experiments, as the driver reads them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from abcdist.arrays import Flags, Floats, Integers
from abcdist.errors import InputError
from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.expressions.tree import (
    ARITHMETIC,
    Call,
    Expression,
    Name,
    arguments_of,
    fold_up,
    walk,
)
from abcdist.models.language.system import System
from abcdist.models.solvers.steady import FOREVER

_LEAST_TABULATED = 8  # fewer cost little beside a solver's steps


def with_tabulated(system: System) -> System:
    """Functions of the time alone in its outputs, as in a seasonal term, are computed only once."""

    def purity(node: Expression, arguments: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        """Whether it uses no name, and whether it calls a function."""
        if not isinstance(node, Call):
            return not isinstance(node, Name), False
        costly = node.operator not in ARITHMETIC or any(calls for _, calls in arguments)
        if (pure := all(pure for pure, _ in arguments)) and costly:
            candidates.add(node)
        return pure, costly

    candidates: set[Expression] = set()
    fold_up(system.outputs, purity)
    others = (node for node in walk(*system.outputs) if node not in candidates)
    used = (*system.outputs, *(part for node in others for part in arguments_of(node)))
    parts = list(dict.fromkeys(part for part in used if part in candidates))
    if len(parts) < _LEAST_TABULATED or system.delays():
        return system
    given = {part: f"tabulated {number}" for number, part in enumerate(parts)}

    def replaced(node: Expression, arguments: list[Expression]) -> Expression:
        if node in given:
            return Name(given[node])
        return Call(node.operator, tuple(arguments)) if isinstance(node, Call) else node

    tabulated = tuple((name, part) for part, name in given.items())
    return replace(system, outputs=tuple(fold_up(system.outputs, replaced)), tabulated=tabulated)


class Timetable:
    """The experiments' times stand one after another.

    A baseline may be taken at a time that has no output. Its values are computed all the same, and
    left out afterwards.
    """

    def __init__(self, system: System, experiments: Sequence[Floats]) -> None:
        self._system, self.columns = system, len(system.outputs)
        self.times: list[Floats] = []
        reported = []
        for number, given in enumerate(experiments):
            times = np.asarray(given, dtype=np.float64)
            _check_times(system.start, times)
            taken = [time for baseline in system.baselines for time in baseline.times[number]]
            unreported = np.setdiff1d(taken, times) if taken else times[:0]
            order = np.argsort(np.append(times, unreported), kind="stable")
            self.times.append(np.append(times, unreported)[order])
            reported.append(order < len(times))
        self.firsts = np.cumsum([0, *map(len, self.times)])  # and the end of the last
        self.settles = any(math.inf in times[-1:] for times in self.times)
        flags = np.repeat(np.concatenate(reported), self.columns)
        self.reported: Flags | None = None if flags.all() else flags
        self.size = len(flags)

    def arguments(self) -> dict[str, Any]:
        """Its part of `Call`."""
        times = np.minimum(np.concatenate(self.times), FOREVER)
        columns = [evaluate(tree, {}, times) for _, tree in self._system.tabulated]
        return {
            "tabulated": np.column_stack(columns or [np.zeros(1)]),
            "times": np.append(times, [math.inf, math.inf]),
            "firsts": self.firsts,
            "spans": np.array([self._span(own) for own in self.times], dtype=float).ravel(),
            "renewals": np.concatenate([self._renewals(n) for n in range(len(self.times))]),
        }

    def _span(self, times: Floats) -> tuple[float, float, float]:
        """As in `Lanes.span`."""
        start = self._system.start
        end, last = times[times < math.inf].max(initial=start), times.max(initial=start)
        # With nothing but a steady state to go by, any scale of time will do for a first step.
        return end + (last == math.inf and end == start), min(last, FOREVER), len(times)

    def _renewals(self, number: int) -> Integers:
        """Replicates share their baselines, so only the last output at a time renews them."""
        times = self.times[number]
        last = np.append(times[1:] > times[:-1], True)[: len(times)]
        flags = [last & np.isin(times, each.times[number]) for each in self._system.baselines]
        return np.array(flags, dtype=np.int64).T.ravel()


def _check_times(start: float, times: Floats) -> None:
    if not (times > -math.inf).all() or (times[1:] < times[:-1]).any():
        raise InputError("The output times must be finite or inf, and must never fall.")
    if len(times) and times[0] < start:
        raise InputError(
            f"is {start:g}, which is after the first output time, {times[0]:g}. "
            f"Set it to {times[0]:g} or less.",
            "start",
        )
