"""The next stage of an MCMC run: another SMC generation on the way down, or the chains.

A chain that starts outside the tolerance cannot move until a proposal happens to land inside it.
So SMC finds the way first. Its particles are already close to the posterior, in every mode, which
also keeps the burn-in short enough to afford many chains.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from abcdist.inference.population import History, Population, kept_outputs
from abcdist.inference.samplers.mcmc.chains import Chains, Setup, Tuning
from abcdist.inference.samplers.mcmc.random_walk import TRIED_SCALES, covariance_of, walk_for
from abcdist.inference.samplers.mcmc.stage import ChainStage
from abcdist.inference.samplers.mcmc.stepping import ChainStates
from abcdist.inference.stage import Sampler, Stage
from abcdist.inference.stopping import Stop, limits_for, population_limit
from abcdist.inference.targets.base import Target
from abcdist.problem.bound import BoundProblem
from abcdist.stats.streams import key_of
from abcdist.stats.weights import logsumexp, normalised, systematic

_LEAST_DRAWS = 25  # from a chain, for its R-hat and ESS to mean something
_LEAST_CHAINS, _MOST_CHAINS = 4, 1024  # R-hat needs several, and each costs a burn-in
_GAUSSIAN_SCALE = 2.38  # over the root of the dimension (Roberts, Gelman and Gilks 1997)


class MCMCSampler(Sampler):
    """``smc`` makes the sampler that finds the chains' starting points, given how many."""

    def __init__(
        self, problem: BoundProblem, target: Target, smc: Callable[[int], Sampler]
    ) -> None:
        super().__init__(problem, target)
        # Enough starting points for their covariance: ten for each unknown of a Gaussian.
        self._smc = smc(200 + 5 * len(problem.parameters) * (len(problem.parameters) + 3))

    def prepare(self) -> None:
        self._smc.prepare()

    def next_stage(self, history: History) -> Stage | Stop:
        problem, goal = self.problem, self.goal
        assert goal is not None
        if history and self._is_the_answer(history[-1], goal):
            return Stop(f"reached {self.target.describe_goal(history[-1].tolerance)}", reached=True)
        stage = self._smc.next_stage(history)
        if not (isinstance(stage, Stop) and stage.reached):
            return stage
        if stop := population_limit(problem, history, goal):
            return stop
        chains = _started(problem, history[-1], self.target.at(goal))
        return ChainStage(problem, chains, limits_for(problem, history, goal))

    def _is_the_answer(self, latest: Population, goal: float) -> bool:
        settings = self.problem.settings
        at_goal = latest.tolerance <= goal and not settings.overshot_by(latest.tolerance)
        valid = latest.number >= self.problem.first_valid_population
        return at_goal and valid and latest.chains is not None and len(latest) >= settings.particles


def _started(problem: BoundProblem, start: Population, target: Target) -> Chains:
    settings, prior = problem.settings, problem.models[0].prior
    count = min(max(_LEAST_CHAINS, settings.particles // _LEAST_DRAWS), _MOST_CHAINS)
    space = prior.coordinates(start.parameters)
    setup = Setup(
        number=start.number + 1,
        key=key_of(settings.seed, start.number + 1),
        target=target,
        particles=settings.particles,
        draws=max(_LEAST_DRAWS, math.ceil(settings.particles / count)),
        space=space,
        start_ess=start.ess,
        log_evidence=logsumexp(start.log_weights),
    )
    # A little equal weight keeps one heavy particle from flattening the proposal.
    weights = 0.9 * start.weights + 0.1 / len(start)
    covariance = covariance_of(space.to_points(start.parameters), weights)
    rows = systematic(normalised(start.log_weights[: len(start.outputs)]), count)
    theta, zeros = start.parameters[rows], np.zeros(count, dtype=np.int64)
    # All that a particle shows is that one replicate passed. A chain's first move corrects that.
    log_targets = walk_for(space, covariance).log_prior(prior, theta) - np.log(settings.replicates)
    log_targets += target.log_factors(start.distances[rows, None])
    jumps = np.zeros((count, len(TRIED_SCALES)))
    with_outputs = math.ceil(kept_outputs(problem.data_size) / setup.draws)
    return Chains(
        setup,
        Tuning(scale=_GAUSSIAN_SCALE / math.sqrt(len(space.order))),
        covariance,
        ChainStates(np.arange(count), theta, log_targets, zeros, zeros, zeros, zeros, jumps),
        points=np.column_stack([theta, start.distances[rows]])[:, None],
        outputs=start.outputs[rows[:with_outputs], None],
    )
