"""From the prior to temperature 1, by SMC with moves (Del Moral, Doucet and Jasra 2006).

The likelihood has the power beta, which is 1 over the temperature. A step raises beta as far as
leaves half of the effective sample size, resamples, and moves the particles until they have mixed.
"""

from __future__ import annotations

import math

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.samplers.moves.effort import Effort
from abcdist.inference.samplers.moves.metropolis import (
    PARTICLE,
    Density,
    Moves,
    differences_from,
    evaluate,
    mix,
    untuned,
)
from abcdist.inference.samplers.moves.posterior import Space
from abcdist.inference.samplers.moves.reference import Reference
from abcdist.inference.samplers.moves.scripts import Journal, Script, State, picked, stacked, taken
from abcdist.stats.weights import effective_sample_size, logsumexp, normalised, systematic

_KEPT = 0.5  # of the ESS, at a step
_KEPT_AT_THE_END = 0.35  # which saves a very short last step
_BISECTIONS = 20  # find the step to within 0.1%, from a range of 300 decades
# Where most draws from the prior have likelihood 0, up to so many times the particles are drawn.
_MOST_DRAWS, _MOST_COMPILED_DRAWS = 10, 200
_LEAST_STEPS = 2  # moves at each temperature. If a budget cannot pay for them, it cools faster


def from_the_prior(journal: Journal, space: Space, effort: Effort) -> Script[State]:
    """Particles whose likelihood is not 0. There may be none."""
    count, most = effort.particles, _MOST_COMPILED_DRAWS if effort.compiled else _MOST_DRAWS

    def draw(journal: Journal, state: State) -> Script[State]:
        points = space.drawn(count, journal.generator())
        rows = yield from journal.run(evaluate, None, {"points": points})
        rows = taken(rows, rows["log_likelihoods"] > -np.inf)
        if state["turn"]:
            rows = stacked([picked(state, *PARTICLE), rows])
        drawn, found = (state["turn"] + 1) * count, len(rows["points"])
        spent = drawn + count > (effort.left_for_tempering if not found else effort.budget / 10)
        done = found >= count / 2 or drawn >= most * count or spent
        return {**rows, "log_evidence": math.log(found / drawn) if found else -np.inf, "done": done}

    state = yield from journal.repeat(draw, {})
    return {**picked(state, *PARTICLE, "log_evidence"), **untuned(), "beta": 0.0, "taken": 0}


def next_power(log_ratios: Floats, power: float, goal: float) -> float:
    """The next power of these ratios, for equally weighted particles."""
    excess = log_ratios[log_ratios > -np.inf] - log_ratios.max()

    def kept(step: float) -> float:
        return effective_sample_size(step * excess) / len(excess)

    if kept(goal - power) >= _KEPT_AT_THE_END:
        return goal
    # On a log scale, since log likelihoods may span many orders of magnitude.
    low, high = math.log(1e-300), math.log(goal - power)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if kept(math.exp(middle)) >= _KEPT else (low, middle)
    return max(power + math.exp(low), math.nextafter(power, 1))


def next_beta(state: State, goal: float, effort: Effort, spent: int) -> tuple[float, int]:
    """Also the most moves that a budget allows there, if the later steps are like this one."""
    beta = state["beta"]
    higher = next_power(state["log_likelihoods"], beta, goal)
    moves = (effort.left_for_tempering - spent) / effort.particles
    if not beta or moves == math.inf:
        return higher, int(max(0, min(effort.most_steps, moves / 10)))
    affordable = max(1.0, moves // _LEAST_STEPS)
    higher = min(goal, max(higher, beta ** (1 - 1 / affordable)))
    steps_left = max(1.0, math.log(beta) / math.log(beta / higher))
    return higher, int(max(0, min(effort.most_steps, moves / steps_left)))


def cool(
    journal: Journal, space: Space, effort: Effort, start: State, goal: float
) -> Script[State]:
    def step(journal: Journal, state: State) -> Script[State]:
        beta, most = next_beta(state, goal, effort, journal.spent)
        generator = journal.generator()

        # Weigh.
        log_weights = (beta - state["beta"]) * state["log_likelihoods"]
        log_evidence = state["log_evidence"] + logsumexp(log_weights) - math.log(len(log_weights))
        weights = normalised(log_weights)

        # Resample.
        rows = systematic(weights, effort.particles, generator.random())
        particles = taken(picked(state, *PARTICLE), rows)

        if not effort.dimensions:
            return {**particles, "beta": beta, "log_evidence": log_evidence, "done": beta >= goal}

        # Move. After a forced step few particles have weight, so the fit takes a shorter one.
        gentle = next_power(state["log_likelihoods"], state["beta"], beta) - state["beta"]
        weights = normalised(gentle * state["log_likelihoods"])
        reference = Reference.fitted(space, state["points"], weights)
        earlier = differences_from(state["points"], weights, generator)
        moves = Moves(Density(0, 1, beta), reference, earlier, state["frequencies"], state["steps"])
        moved = yield from mix(journal, moves, particles, most)
        moved["taken"] += state["taken"]
        return {**moved, "beta": beta, "log_evidence": log_evidence, "done": beta >= goal}

    return (yield from journal.repeat(step, start))
