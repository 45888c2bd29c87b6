"""The stages that are under way: the present one, and those that have started ahead of it."""

from __future__ import annotations

from collections.abc import Iterator

from abcdist.inference.population import History
from abcdist.inference.stage import Sampler, Stage
from abcdist.inference.stopping import Stop


class Pipeline:
    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._stages: list[Stage] = []
        self._history: History = ()

    def next_stage(self, history: History) -> Stage | Stop:
        """The same as the sampler's, but perhaps with some of its work done."""
        self._history, ahead = history, self._stages[1:]
        sampler = self._sampler
        stage = sampler.confirmed(ahead[0], history) if ahead else sampler.next_stage(history)
        self._stages = [] if isinstance(stage, Stop) else [stage, *ahead[1:]]
        return stage

    def later(self) -> Iterator[Stage]:
        """A further one is planned only if it is asked for, which is when slots are free."""
        yield from self._stages[1:]
        while stage := self._sampler.stage_ahead(self._history, self._stages):
            self._stages.append(stage)
            yield stage
