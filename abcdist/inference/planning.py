"""The next generation, as a pure function of the problem and the populations so far.

That is why the archive needs no other state: resuming plans the same generation again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abcdist.inference.budget import within_budget
from abcdist.inference.criteria import Tempered
from abcdist.inference.design import Design, design, from_the_prior
from abcdist.inference.generation import Generation, Stop
from abcdist.inference.limits import population_limit
from abcdist.inference.population import Population, log_total
from abcdist.inference.schedule import next_step
from abcdist.problem.bound import BoundProblem
from abcdist.simulators.streams import key_of


def next_generation(problem: BoundProblem, history: Sequence[Population]) -> Generation | Stop:
    budget = problem.settings.max_simulations if problem.settings.goal is None else None
    step = within_budget(problem, history, budget) if budget else next_step(problem, history)
    if isinstance(step, Stop):
        return step
    if stop := population_limit(problem, history):
        return stop
    criterion = step.criterion
    if not history or problem.settings.method == "rejection":
        chosen = from_the_prior(problem)
    else:
        chosen = design(problem, history, criterion, last=step.last, searching=step.searching)
        if isinstance(criterion, Tempered):
            criterion = replace(criterion, log_level=_log_level(chosen, last=step.last))
            chosen = replace(chosen, acceptance=0.3 * chosen.simulated)
    number = len(history) + 1
    return Generation(
        number=number,
        key=key_of(problem.settings.seed, number),
        size=step.size,
        criterion=criterion,
        proposal=chosen.proposal,
        quota=step.quota,
        expected_acceptance=chosen.acceptance or 0.1 * chosen.simulated,
        expected_simulated=chosen.simulated,
    )


def _log_level(chosen: Design, *, last: bool) -> float:
    """A multiple of a simulation's mean weight: the evidence over the share simulated."""
    log_evidence = log_total(np.array([pool.log_evidence for pool in chosen.pools if pool]))
    return log_evidence + math.log((2.5 if last else 1.0) / chosen.simulated)
