"""The chains as a stage, which runs them a round at a time.

A task moves a group of chains on for a fraction of a second, and then returns them, so that the
groups can be formed anew as workers come and go. None of this can change a result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from abcdist.arrays import Integers
from abcdist.inference.failures import raised
from abcdist.inference.population import Population
from abcdist.inference.progress import Checkpoint, Progress
from abcdist.inference.samplers.mcmc.chains import Chains
from abcdist.inference.samplers.mcmc.stepping import CALL_SECONDS, Round, Segment, advance
from abcdist.inference.stage import Capacity, Stage, Task, Work
from abcdist.inference.stopping import Limits, Stop
from abcdist.problem.bound import BoundProblem

_SHARED_GROUP = 20  # chains that a vectorized simulator always gets together


class ChainStage(Stage):
    def __init__(self, problem: BoundProblem, chains: Chains, limits: Limits) -> None:
        self.number, self._problem, self._limits = chains.setup.number, problem, limits
        self._flying = np.zeros(len(chains.points), dtype=bool)  # by chain
        self._begin_round(chains)

    def _begin_round(self, chains: Chains) -> None:
        if not (chains.steps_left or chains.tuning.complete):
            chains = chains.after_round()
        self._chains, self._round, self._limit = chains, chains.round(), self._breach(chains)
        self._round_steps = chains.steps_left

    def _breach(self, chains: Chains) -> Stop | None:
        """Counts are judged where all chains meet, since only there are they reproducible. Part of
        a round is of no use, so none is begun that might not fit the budget."""
        states, limits = chains.states, self._limits
        simulations = int(states.simulations.sum())
        if simulations + chains.steps_left * limits.replicates > limits.allowance:
            return Stop(f"another round could pass max_simulations = {limits.budget or 0:,}")
        if states.steps.max() > chains.tuning.start:  # resumed inside a round
            return None
        return limits.stop(int(states.steps.sum()), simulations, -1, int(states.moves.sum()))

    @property
    def context(self) -> Round:
        return self._round

    @property
    def complete(self) -> bool:
        return self._chains.tuning.complete

    def population(self) -> Population:
        return self._chains.population()

    def checkpoint(self) -> Checkpoint:
        return self._chains.checkpoint()

    def restore(self, checkpoint: Checkpoint) -> None:
        self._begin_round(self._chains.restored(checkpoint))

    def limit(self) -> Stop | None:
        return self._limit

    def progress(self) -> Progress:
        chains, setup = self._chains, self._chains.setup
        return Progress(
            generation=self.number,
            tolerance=setup.target.level,
            accepted=int(chains.fraction * setup.particles),
            wanted=setup.particles,
            simulations=int(chains.states.simulations.sum()),
            failed=int(chains.states.failed.sum()),
            fraction=chains.fraction,
            failures=chains.failures,
        )

    def explain(self, stop: Stop, run: Callable[[Work], None]) -> Stop:
        progress = self.progress()
        how_far = "just past burn-in" if self._chains.tuning.burn_in else "still in burn-in"
        if progress.accepted:
            how_far = f"worth about {progress.accepted:,} of {progress.wanted:,} draws"
        return replace(stop, reason=f"{stop.reason}, with the chains {how_far}")

    def tasks(self, capacity: Capacity) -> Iterator[Task]:
        """The chains that are furthest behind come first."""
        bounds = capacity.longest, capacity.batch_size or math.inf, capacity.simulation_seconds
        for labels in self._groups(capacity):
            self._flying[labels] = True
            yield Task(advance, (self._chains.states.take(labels), *bounds))

    def absorb(self, task: Task, result: Segment) -> None:
        self._flying[result.states.labels] = False
        self._chains = self._chains.add(result)
        if result.error:
            raise raised(self._problem, result.error)
        if not self._chains.steps_left:
            self._begin_round(self._chains)

    def effort(self, result: Segment) -> tuple[int, float]:
        return result.simulations_run, result.seconds

    def workload(self, capacity: Capacity) -> tuple[float, float]:
        return self._round_steps * self._step_seconds(capacity), self._round.chains

    def _step_seconds(self, capacity: Capacity) -> float:
        seconds = capacity.simulation_seconds or capacity.longest
        return seconds * self._problem.settings.replicates

    def _groups(self, capacity: Capacity) -> list[Integers]:
        steps = self._chains.states.steps
        unfinished = steps < self._round.stop
        waiting = np.flatnonzero(unfinished & ~self._flying)
        if self._problem.shares_stream:
            blocks = waiting // _SHARED_GROUP
            groups = [waiting[blocks == block] for block in np.unique(blocks)]
            return sorted(groups, key=lambda labels: steps[labels].min())
        # Dividing chains gains nothing while a call costs more than their simulations.
        seconds = self._step_seconds(capacity)
        share = max(unfinished.sum() / capacity.slots, CALL_SECONDS / seconds)
        size = math.ceil(min(share, capacity.longest / seconds))
        waiting = waiting[np.argsort(steps[waiting], kind="stable")]
        return [waiting[first : first + size] for first in range(0, len(waiting), size)]
