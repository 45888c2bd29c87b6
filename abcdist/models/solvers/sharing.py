"""Experiments that are the same to the model share one simulation.

Studies often repeat a condition, to measure other things or at other times.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.models.language.expressions.tree import names
from abcdist.models.language.system import System
from abcdist.models.solvers.events.source import breaks_ties
from abcdist.models.solvers.solving import Solving


@dataclass(frozen=True)
class Run:
    number: int  # of the experiment that lasts longest, to which a failure is put down
    times: Floats
    places: Mapping[int, Integers]  # for each of its experiments, where their times are in these


def runs_for(
    solving: Solving, system: System, experiments: Mapping[int, tuple[Integers, Floats]]
) -> list[Run]:
    """An experiment is its times, and a column of the table of values for each parameter."""
    stepper = solving.stepper
    is_random = stepper.stochastic or system.noise or breaks_ties(system)
    # Other experiments' times would move the grid of a fixed step, and the start of an increase.
    if is_random or stepper.needs_step or system.baselines:
        return [Run(n, own, {n: np.arange(len(own))}) for n, (_, own) in experiments.items()]
    starts = (tree for _, tree in system.variables)
    used = np.isin(system.parameters, names(*system.trees(), *system.initial, *starts))
    alike: dict[bytes, dict[int, Floats]] = {}
    for number, (columns, times) in experiments.items():
        alike.setdefault(columns[used].tobytes(), {})[number] = times
    return list(map(_shared, alike.values()))


def _shared(times: Mapping[int, Floats]) -> Run:
    every = np.unique(np.concatenate(list(times.values())))
    longest = max(times, key=lambda number: times[number].max(initial=-np.inf))
    return Run(longest, every, {n: np.searchsorted(every, own) for n, own in times.items()})
