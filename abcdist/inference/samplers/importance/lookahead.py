"""Look-ahead: plan a generation from the first part of those before it, so that it can start early.

That part is a preview: the population that a generation would have given, had it been asked for a
share of its particles. With ``lookahead`` L, the plan sees a share k / (1 + L) of the generation
that is k before it. A preview is fixed by the proposals' numbers, never by their arrival, so the
plan is the same whether or not the generation does start early. And all of a generation comes from
its one proposal, so its weights are the usual ones.

A population stores its previews, for a resumed run to plan from.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from abcdist.arrays import Array
from abcdist.inference.population import Population
from abcdist.inference.schedule import Step
from abcdist.inference.targets.base import Plan
from abcdist.problem.bound import BoundProblem

_PER_DIMENSION = 5  # particles, for each of a model's parameters and three more, to fit a kernel to
_ARRAYS = ("models", "parameters", "log_weights", "distances")
_FOR_A_DISTANCE = ("proposal_numbers", "outputs")  # with the extras of its sample


def preview_steps(problem: BoundProblem, plan: Plan, goal: float | None) -> list[Step]:
    """For the next generation, the one after, and so on, until one sees the whole."""
    step = plan.step
    ends_the_run = step.last and (goal is not None or step.quota is not None)
    # A list that is made longer on resuming is to give what it would have given from the start.
    may_go_on = problem.settings.tolerances and not plan.kept_simulations
    if (ends_the_run and not may_go_on) or step.on_plateau:
        return []
    fewest = sum(_PER_DIMENSION * (len(model.prior) + 3) for model in problem.models)
    if step.quota:  # simulations are scarce, and the steps are already as small as they may be
        fewest *= 2
    stages, steps = 1 + (problem.settings.lookahead or 0), []
    for back in range(1, math.ceil(stages)):
        if (size := max(math.ceil(step.size * back / stages), fewest)) < step.size:
            quota = step.quota and math.ceil(step.quota * size / step.size)
            steps.append(replace(step, size=size, quota=quota, last=False))
    return steps


def stored(preview: Population, back: int, spent: int) -> dict[str, Array]:
    """As extras of the whole population. ``spent`` is the whole's simulations, if known ahead."""
    sample = {name: value for name, value in preview.extras.items() if name.startswith("sample_")}
    names = _ARRAYS + _FOR_A_DISTANCE * bool(sample)
    arrays = {name: getattr(preview, name) for name in names} | sample
    arrays["totals"] = np.array([preview.tolerance, preview.proposals, spent])
    return {f"preview{back}_{name}": value for name, value in arrays.items()}


def preview_in(extras: Mapping[str, Array], number: int, back: int) -> Population | None:
    """What the generation ``back`` after this one is planned from, unless that is the whole."""
    prefix = f"preview{back}_"
    arrays = {k.removeprefix(prefix): value for k, value in extras.items() if k.startswith(prefix)}
    if not arrays:
        return None
    tolerance, proposals, spent = arrays.pop("totals").tolist()
    return Population(
        number=number,
        tolerance=tolerance,
        proposals=int(proposals),
        simulations=np.array([int(spent)]),
        failed=np.zeros(1, np.int64),
        proposal_numbers=arrays.pop("proposal_numbers", np.empty(0, np.int64)),
        outputs=arrays.pop("outputs", np.empty((0, 0))),
        models=arrays.pop("models"),
        parameters=arrays.pop("parameters"),
        log_weights=arrays.pop("log_weights"),
        distances=arrays.pop("distances"),
        extras=arrays,
    )
