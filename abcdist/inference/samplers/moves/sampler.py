"""Plan each stage: cooler populations down to temperature 1, and then passes until they agree."""

from __future__ import annotations

import functools
import math

from abcdist.inference.population import History, Population, kept_outputs
from abcdist.inference.progress import Progress
from abcdist.inference.samplers.moves import tempering
from abcdist.inference.samplers.moves.effort import Effort, planned_budget
from abcdist.inference.samplers.moves.passes import Pass
from abcdist.inference.samplers.moves.populations import population_of, states_of
from abcdist.inference.samplers.moves.posterior import Space
from abcdist.inference.samplers.moves.reference import prepare_references
from abcdist.inference.samplers.moves.scripts import Journal, Log, Script, State
from abcdist.inference.samplers.moves.stage import ScriptStage
from abcdist.inference.stage import Sampler, Stage
from abcdist.inference.stopping import Stop, limits_for, population_limit
from abcdist.inference.targets.base import Target
from abcdist.problem.bound import BoundProblem

_LEAST_COOLING = 4.0  # from one stored population to the next, which keeps an archive small
_OUTPUTS = 50  # simulated for a population on the way, so that a stopped run can be plotted


class MovesSampler(Sampler):
    """The last population has ``size`` particles. The run may spend ``share`` of the budget."""

    def __init__(self, problem: BoundProblem, target: Target, size: int, share: float = 1) -> None:
        super().__init__(problem, target)
        self._size, self._share = size, share

    def prepare(self) -> None:
        prepare_references()

    def next_stage(self, history: History) -> Stage | Stop:
        problem, reached = self.problem, Stop(f"reached {self.target.describe_goal(1)}", True)
        valid = history[problem.first_valid_population - 1 :]
        own = [population for population in valid if population.moved is not None]
        by_another = valid[-1] if valid and valid[-1].moved is None else None
        if by_another and by_another.tolerance == 1 and len(by_another) >= self._size:
            return reached
        efforts = self._efforts(history, own)
        if own and own[-1].tolerance == 1:
            last = Pass(problem, own[-1], efforts, self._size)
            if not last.is_needed():
                return reached
            script, temperature = last.script, 1.0
        else:
            states = states_of(problem, own[-1]) if own else {}
            beta = self._next_beta(states, efforts)
            script = functools.partial(self._cooled, states, efforts, beta)
            temperature = 1 / beta if beta else math.inf
        if stop := population_limit(problem, history, self.goal):
            return stop
        outline = Progress(len(history) + 1, temperature, 0, 0, 0)
        return ScriptStage(problem, outline, script, limits_for(problem, history, self.goal))

    def _efforts(self, history: History, own: History) -> list[Effort]:
        """The models share the budget equally, apart from what was spent before they began."""
        problem = self.problem
        budget = self._share * (problem.settings.max_simulations or math.inf)
        spent = [sum(int(old.simulations[m.index]) for old in own) for m in problem.models]
        budget -= sum(int(old.simulations.sum()) for old in history) - sum(spent)
        efforts = []
        for model, used in zip(problem.models, spent, strict=True):
            size, share = len(model.prior.free), budget / len(spent)
            if not problem.settings.max_simulations:
                share = planned_budget(model.runner.operations, size)
            efforts.append(Effort(size, model.runner.compiled, share, used))
        return efforts

    def _next_beta(self, states: dict[int, State], efforts: list[Effort]) -> float:
        """All models share a population's temperature. Each takes its own steps to it."""
        if not states:
            return 0.0
        beta = next(iter(states.values()))["beta"]
        betas = [tempering.next_beta(state, 1.0, efforts[i], 0)[0] for i, state in states.items()]
        if not beta:
            return min(betas)
        ratio = max(min(betas) / beta, 1.001)
        return min(1.0, beta * ratio ** math.ceil(math.log(_LEAST_COOLING) / math.log(ratio)))

    def _cooled(
        self, before: dict[int, State], efforts: list[Effort], beta: float, log: Log
    ) -> Script[Population | None]:
        journals, states = [Journal(log, index) for index in range(len(efforts))], {}
        for model, journal, effort in zip(self.problem.models, journals, efforts, strict=True):
            space = Space(model.prior)
            if not beta:
                state = yield from tempering.from_the_prior(journal, space, effort)
            elif model.index in before:
                start = {k: value for k, value in before[model.index].items() if k != "weights"}
                state = yield from tempering.cool(journal, space, effort, start, beta)
            else:
                continue
            if len(state["points"]):
                states[model.index] = state
        if not states:
            return None
        temperature = 1 / beta if beta else math.inf
        outputs = min(_OUTPUTS, min(effort.particles for effort in efforts) // 4)
        outputs = min(outputs, kept_outputs(self.problem.data_size, intermediate=True))
        kept = ("frequencies", "steps")
        return (
            yield from population_of(self.problem, journals, states, temperature, kept, outputs)
        )
