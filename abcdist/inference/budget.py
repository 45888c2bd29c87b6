"""Budget mode: divide ``max_simulations`` into quotas, each of which keeps its best.

Half of the budget goes in small steps that find the posterior. The other half is the last
generation's. A quota has no tolerance in advance, so its population is full unless simulations
fail, and the budget ends exactly where a population does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from abcdist.inference.criteria import Within
from abcdist.inference.design import Design, design
from abcdist.inference.generation import Stop
from abcdist.inference.population import Population
from abcdist.inference.schedule import Step, working_size
from abcdist.problem.bound import BoundProblem

_LAST_SHARE = 0.5
_MOST_STEPS = 12
_KEPT_SHARE = 0.2  # of a step's simulations, at most


def within_budget(problem: BoundProblem, history: Sequence[Population], budget: int) -> Step | Stop:
    replicates, size = problem.settings.replicates, problem.final_size
    spent = [int(population.simulations.sum()) for population in history]
    left = budget - sum(spent)
    if left < size * replicates:
        return Stop(f"spent its budget of {budget:,} simulations", reached=True)
    valid = history[problem.first_valid_population - 1 :]
    if valid and len(valid[-1]) >= size and left < spent[-1]:
        return Stop(
            f"the {left:,} simulations left in its budget cannot improve on the last population; "
            f"that takes max_simulations = {sum(spent) + spent[-1]:,} or more",
            reached=True,
        )
    reserve = max(int(_LAST_SHARE * budget), 2 * size * replicates)
    fewest = sum(10 * (len(model.priors) + 3) for model in problem.models)
    quota = max((budget - reserve) // _MOST_STEPS, round(fewest / _KEPT_SHARE) * replicates)
    # Rounding the number of steps down leaves the last at least as large as any before it.
    if left - quota < max(reserve, quota) or problem.settings.method == "rejection":
        return Step(Within(math.inf), size, last=True, quota=left)
    kept = min(max(working_size(problem), fewest), round(_KEPT_SHARE * quota / replicates))
    return Step(Within(math.inf), kept, quota=quota)


def design_for_quota(problem: BoundProblem, history: Sequence[Population], step: Step) -> Design:
    """Aim at the tolerance that the quota will reach.

    A proposal for the last tolerance would meet it at some rate. If the quota keeps a smaller share
    than that, its tolerance is the matching quantile of the last distances, or a little lower.
    """
    assert step.quota is not None
    distances = np.sort(history[-1].distances)
    first = design(problem, history, Within(float(distances[-1])), last=step.last)
    wanted = step.size * problem.settings.replicates / step.quota
    share = wanted * first.simulated / max(first.acceptance, 1e-300)
    if share > 0.8:
        return first
    aim = Within(float(distances[int(share * len(distances))]))
    return design(problem, history, aim, last=step.last)
