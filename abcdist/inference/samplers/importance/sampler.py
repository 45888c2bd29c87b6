"""Plan each generation: choose its level, fit its target and its proposal, and set it to work."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from abcdist.inference.population import History, Population
from abcdist.inference.proposals.fitting import Fitted, KernelFamily, fit_proposal, from_the_prior
from abcdist.inference.samplers.importance.accumulator import Accumulator
from abcdist.inference.samplers.importance.generation import Generation
from abcdist.inference.samplers.importance.lookahead import preview_in, preview_steps
from abcdist.inference.samplers.importance.stage import GenerationStage
from abcdist.inference.schedule import Schedule
from abcdist.inference.stage import Sampler, Stage
from abcdist.inference.stopping import Limits, Stop, limits_for, population_limit
from abcdist.inference.targets.base import Plan, Target
from abcdist.problem.bound import BoundProblem
from abcdist.stats.streams import key_of

# By default about this many particles are under way, which keeps some hundred threads busy.
_PARTICLES_AHEAD, _MOST_BY_DEFAULT = 400, 4


class ImportanceSampler(Sampler):
    """Without ``kernels`` every proposal is a draw from the prior, which is ABC rejection."""

    accumulator: type[Accumulator] = Accumulator

    def __init__(
        self,
        problem: BoundProblem,
        target: Target,
        schedule: Schedule,
        kernels: KernelFamily | None,
    ) -> None:
        super().__init__(problem, target)
        self.schedule, self.kernels = schedule, kernels
        self.looks_ahead = bool(problem.settings.lookahead)
        self._needs_the_whole: set[int] = set()  # generations whose previews gave no plan

    def prepare(self) -> None:
        if self.kernels:
            self.kernels.prepare()

    def next_stage(self, history: History) -> Stage | Stop:
        if stop := self._stop(history):
            return stop
        seen = self._seen(history, ())
        early = self._plan_from_previews(seen) if seen else None
        if isinstance(plan := early or self._plan(history), Stop):
            return plan
        return self._stage(plan, history, limits_for(self.problem, history, self.goal))

    def default_lookahead(self) -> float | None:
        """Only calls of a user's code can be slow and uneven. A learned distance needs all the
        simulations that it can get. Rejection has only one generation."""
        problem = self.problem
        if problem.compiled or problem.shares_stream or self.target.keeps_learning:
            return None
        generations = _PARTICLES_AHEAD // problem.settings.particles
        return float(min(max(generations, 1), _MOST_BY_DEFAULT)) if self.kernels else None

    def stage_ahead(self, history: History, running: Sequence[Stage]) -> Stage | None:
        number = len(history) + len(running) + 1
        if number in self._needs_the_whole or not (seen := self._seen(history, running)):
            return None
        if not (plan := self._plan_from_previews(seen)):
            self._needs_the_whole.add(number)
            return None
        limits = limits_for(self.problem, history, self.goal)
        stage = self._stage(plan, seen, replace(limits, allowance=math.inf))
        # A quota is a part of the budget already.
        stage.start_early(plan.step.quota or limits.allowance - sum(map(_likely_cost, running)))
        return stage

    def confirmed(self, stage: Stage, history: History) -> Stage | Stop:
        assert isinstance(stage, GenerationStage)
        if stop := self._stop(history):
            return stop
        stage.confirm(history, limits_for(self.problem, history, self.goal))
        return stage

    def fit_proposal(self, kernels: KernelFamily, plan: Plan) -> Fitted:
        return fit_proposal(self.problem, kernels, plan.history, plan.target, plan.step)

    def _stop(self, history: History) -> Stop | None:
        if isinstance(step := self.schedule.next_step(history), Stop):
            return step
        return population_limit(self.problem, history, self.goal)

    def _seen(self, history: History, running: Sequence[Stage]) -> History | None:
        """The history as the next generation sees it. None unless it ends in a preview."""
        if not self.looks_ahead:
            return None
        count, previews = len(history) + len(running), list[Population]()
        for stage in reversed(running):
            assert isinstance(stage, GenerationStage)
            if (preview := stage.preview(count + 1 - stage.number)) is None:
                return None
            previews.insert(0, preview)
        seen = [
            preview_in(old.extras, old.number, count + 1 - old.number) or old for old in history
        ]
        return seen + previews if previews or (seen and seen[-1] is not history[-1]) else None

    def _plan_from_previews(self, seen: History) -> Plan | None:
        """To stop, or to search a plateau, is decided from whole populations."""
        if self.goal is not None and seen[-1].tolerance <= self.goal:
            return None
        plan = self._stop(seen) or self._plan(seen)
        return None if isinstance(plan, Stop) or plan.step.on_plateau else plan

    def _plan(self, history: History) -> Plan | Stop:
        if isinstance(step := self.schedule.next_step(history), Stop):
            return step
        return self.target.plan(self.problem, history, step, self.schedule)

    def _stage(self, plan: Plan, history: History, limits: Limits) -> GenerationStage:
        problem = self.problem
        target, fitted = plan.target, from_the_prior(problem)
        forecast = fitted.forecast
        if history and self.kernels:
            fitted = self.fit_proposal(self.kernels, plan)
            target, forecast = target.tuned(fitted.forecast, last=plan.step.last)

        generation = Generation(
            key=key_of(problem.settings.seed, len(history) + 1),
            target=target,
            proposal=fitted.proposal,
            sample_until=round(plan.kept_simulations / forecast.simulated),
        )
        previews = preview_steps(problem, plan, self.goal)
        accumulator = self.accumulator.empty(problem, plan, limits, previews)
        return GenerationStage(problem, history, generation, accumulator, forecast)


def _likely_cost(stage: Stage) -> float:
    """Its simulations in all, and a third more in case."""
    progress = stage.progress()
    return 4 / 3 * progress.simulations / progress.fraction
