"""Plan each round: how much of the budget it takes, and how widely it looks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import InputError
from abcdist.inference.population import History, Population, kept_outputs
from abcdist.inference.proposals.compiled.calls import prepare_mixtures
from abcdist.inference.samplers.emulation.estimate import estimated
from abcdist.inference.samplers.emulation.proposal import RoundProposal, around, log_width
from abcdist.inference.samplers.emulation.rounds import Rounds, round_of
from abcdist.inference.samplers.importance.budget import QuotaAccumulator
from abcdist.inference.samplers.importance.generation import Generation
from abcdist.inference.samplers.importance.stage import GenerationStage
from abcdist.inference.schedule import Step
from abcdist.inference.stage import Sampler, Stage
from abcdist.inference.stopping import Stop, limits_for, population_limit
from abcdist.inference.targets.abc import ABCTarget
from abcdist.inference.targets.base import Forecast, Plan
from abcdist.inference.targets.distances import Norm
from abcdist.inference.targets.summaries.learned import Learned
from abcdist.problem.bound import BoundModel, BoundProblem
from abcdist.problem.settings import Settings
from abcdist.stats.streams import key_of

_MOST_ROUNDS = 12  # more would leave each too few simulations to improve on the last
_LEAST_PER_MODEL = 80  # simulations in a round: enough to tell whether their order matters
_MOST_KEPT = 60_000  # of one round's simulations. If there are more, the nearest are kept
_SHRINKING = 0.8  # the ratio of an estimate's sds to the last one's, below which it is so
# A proposal's variances, over the estimate's. While that is shrinking it is too wide already. Then
# a wide proposal leaves little for the mixture weights to correct.
# It may be wider still in few dimensions, where that wastes few simulations.
_NARROW, _WIDE, _WIDER_IN_ONE = 2.0, 4.0, 12.0
_MODEL_FLOOR = 0.3  # of a round, shared equally, so that a model that is behind can come back


@dataclass(frozen=True)
class EmulatedABC(ABCTarget):
    """What `auto` samples where there is no likelihood. Its distance is `Learned`."""

    fixed_scale = False
    point_by_point = False

    def check_settings(self, settings: Settings) -> None:
        if settings.replicates > 1:
            raise InputError(
                "must be 1 with distance 'auto', which learns more from simulations at different "
                "parameters. Remove it.",
                "replicates",
            )

    def check_problem(self, problem: BoundProblem) -> None:
        budget, least = problem.settings.max_simulations or 0, _least_round(problem)
        if budget < least:
            raise InputError(
                f"is {budget:,}, but distance 'auto' needs at least {least:,} simulations to learn "
                "from in this problem. Raise it.",
                "max_simulations",
            )


def _least_round(problem: BoundProblem) -> int:
    return sum(max(_LEAST_PER_MODEL, 10 * (len(model.prior) + 3)) for model in problem.models)


class EmulationSampler(Sampler):
    def prepare(self) -> None:
        prepare_mixtures()

    def next_stage(self, history: History) -> Stage | Stop:
        problem, budget = self.problem, self.problem.settings.max_simulations or 0
        left = budget - sum(int(population.simulations.sum()) for population in history)
        if left <= 0:
            return Stop(f"spent its budget of {budget:,} simulations", reached=True)
        if stop := population_limit(problem, history, None):
            return stop

        room = min(_MOST_KEPT, kept_outputs(problem.data_size))
        learned = Learned.stored_in(history[-1].extras) if history else None
        shrinking = self._shrinking(history)
        quota = max(budget // _MOST_ROUNDS, _least_round(problem))
        if history:  # once it has settled, more fits would take time and find the same place
            quota = max(quota, (1 if shrinking else 2) * int(history[-1].simulations.sum()))
        if last := left < 1.5 * quota:
            quota = left
        if learned is None and quota > room:  # nothing yet says which are the nearest
            quota, last = room, False

        proposal, inside = self._proposal(history, narrow=shrinking and not last)
        target = ABCTarget(learned if learned and quota > room else Norm(power=1))
        plan = Plan(target, Step(math.inf, min(quota, room), last=True, quota=quota), history)
        key = key_of(problem.settings.seed, len(history) + 1)
        end = proposal.end([model.prior for model in problem.models], key, quota, inside)
        generation = Generation(key, target, proposal, end=end)
        accumulator = QuotaAccumulator.empty(problem, plan, limits_for(problem, history, None))
        return _RoundStage(
            problem, history, generation, accumulator, Forecast(inside, inside), last=last
        )

    def _shrinking(self, history: History) -> bool:
        """Whether the latest estimate of any model is much narrower than the one before."""
        if len(history) < 2:
            return True
        return any(
            log_width(_guide(history[-1], model)) - log_width(_guide(history[-2], model))
            < math.log(_SHRINKING)
            for model in self.problem.models
        )

    def _proposal(self, history: History, *, narrow: bool) -> tuple[RoundProposal, float]:
        """Also the share of its draws that meet the constraints, and so are simulated."""
        models, latest = self.problem.models, history[-1] if history else None
        shares = np.ones(len(models))
        if latest:
            shares = np.sqrt(np.bincount(latest.models, latest.weights, len(models)))
        shares = (1 - _MODEL_FLOOR) * shares / shares.sum() + _MODEL_FLOOR / len(models)
        parts = []
        for model in models:
            wide = _WIDE + _WIDER_IN_ONE / max(len(model.prior), 1)
            parts.append(around(_guide(latest, model), _NARROW if narrow else wide))
        inside = [part.share_inside(model.prior) for part, model in zip(parts, models, strict=True)]
        if min(inside) == 1:
            return RoundProposal(shares, tuple(parts)), 1.0
        draws = shares / inside  # for each simulation
        return RoundProposal(draws / draws.sum(), tuple(parts)), float(1 / draws.sum())


def _guide(population: Population | None, model: BoundModel) -> Floats:
    none = np.empty((0, len(model.prior)))
    return population.extras.get(f"guide_{model.index}", none) if population else none


class _RoundStage(GenerationStage):
    """A generation that keeps its simulations, and ends in the estimate from all so far."""

    def __init__(
        self,
        problem: BoundProblem,
        history: History,
        generation: Generation,
        accumulator: QuotaAccumulator,
        forecast: Forecast,
        *,
        last: bool,
    ) -> None:
        super().__init__(problem, history, generation, accumulator, forecast)
        self._last = last
        self.plan = (*self.plan, last)

    def population(self) -> Population:
        problem, simulated, proposal = self._problem, super().population(), self.context.proposal
        assert isinstance(proposal, RoundProposal)
        latest = round_of(problem, simulated, proposal, self.context.key)
        earlier = [old.extras for old in self._history[problem.first_valid_population - 1 :]]
        population = estimated(problem, Rounds.of([*earlier, latest]), simulated, last=self._last)
        return replace(population, extras={**latest, **population.extras})
