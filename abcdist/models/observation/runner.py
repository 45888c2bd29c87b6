"""A runner of signals and an observation model, joined into a runner of measurements."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.models.base import Cutoff, Runner, Simulated
from abcdist.models.observation.model import ObservationModel


class ObservedRunner(Runner):
    def __init__(self, signals: Runner, observation: ObservationModel) -> None:
        self._signals, self._observation = signals, observation
        self.compiled, self.shares_stream = signals.compiled, signals.shares_stream
        self.operations = signals.operations
        self.deterministic = signals.deterministic and not observation.noisy

    def prepare(self) -> None:
        self._signals.prepare()
        self._observation.prepare()

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        signals = self._signals(theta, seeds, self._observation.cutoff_on_signals(cutoff))
        return self._observation.given(signals, theta).draw(seeds)

    def why_no_likelihood(self, observed: Floats) -> str | None:
        if not self._signals.deterministic:
            return (
                "its reactions, its diffusion or the order of its events are random. With "
                "solver = 'auto', reactions are rate equations."
            )
        return self._observation.why_no_likelihood(observed)

    def with_likelihood(
        self, theta: Floats, seeds: Seeds, observed: Floats
    ) -> tuple[Simulated, Floats]:
        conditional = self._observation.given(self._signals(theta, seeds), theta)
        outcomes, log_likelihoods = conditional.log_likelihood(observed)
        return replace(conditional.draw(seeds), outcomes=outcomes), log_likelihoods

    def log_likelihood(self, theta: Floats, observed: Floats) -> Simulated:
        signals = self._signals(theta, np.zeros(len(theta), np.uint64))
        conditional = self._observation.given(signals, theta)
        outcomes, log_likelihoods = conditional.log_likelihood(observed)
        return Simulated(log_likelihoods[:, None], outcomes, conditional.messages)
