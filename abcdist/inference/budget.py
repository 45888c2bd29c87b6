"""Budget mode: divide ``max_simulations`` into quotas, each of which keeps its best."""

from __future__ import annotations

import math
from collections.abc import Sequence

from abcdist.inference.criteria import Within
from abcdist.inference.generation import Stop
from abcdist.inference.population import Population
from abcdist.inference.schedule import Step, working_size
from abcdist.problem.bound import BoundProblem

_LAST_BUDGET_SHARE = 0.5
_MOST_BUDGET_STEPS = 12


def within_budget(problem: BoundProblem, history: Sequence[Population], budget: int) -> Step | Stop:
    replicates, size = problem.settings.replicates, working_size(problem)
    left = budget - sum(int(population.simulations.sum()) for population in history)
    if left < problem.final_size * replicates:
        return Stop(f"spent its budget of {budget:,} simulations", reached=True)
    reserve = max(int(_LAST_BUDGET_SHARE * budget), 2 * problem.final_size * replicates)
    quota = max((budget - reserve) // _MOST_BUDGET_STEPS, 3 * size * replicates)
    ceiling = Within(history[-1].tolerance if history else math.inf)
    if left - quota < reserve - quota // 2 or problem.settings.method == "rejection":
        return Step(ceiling, problem.final_size, last=True, quota=left)
    return Step(ceiling, size, quota=quota)
