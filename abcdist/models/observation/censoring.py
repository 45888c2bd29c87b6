"""Simulated data that are censored as the observed data were."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.models.base import Cutoff, Runner, Simulated
from abcdist.models.measurements import Limits, Measurements


def censored(runner: Runner, data: Measurements) -> Runner:
    return _Censored(runner, data.limits) if data.limits else runner


class _Censored(Runner):
    def __init__(self, runner: Runner, limits: Limits) -> None:
        self._runner, self._limits = runner, limits
        self._free = np.isinf(limits.floors) & np.isinf(limits.ceilings)
        self.compiled, self.deterministic = runner.compiled, runner.deterministic
        self.shares_stream, self.operations = runner.shares_stream, runner.operations

    def prepare(self) -> None:
        self._runner.prepare()

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        # An output that is far beyond a limit may be near the data once it is censored.
        free = cutoff and replace(cutoff, weights=cutoff.weights * self._free)
        return self._clipped(self._runner(theta, seeds, free))

    def why_no_likelihood(self, observed: Floats) -> str | None:
        return self._runner.why_no_likelihood(observed)

    def with_likelihood(
        self, theta: Floats, seeds: Seeds, observed: Floats
    ) -> tuple[Simulated, Floats]:
        ran, log_likelihoods = self._runner.with_likelihood(theta, seeds, observed)
        return self._clipped(ran), log_likelihoods

    def log_likelihood(self, theta: Floats, observed: Floats) -> Simulated:
        return self._runner.log_likelihood(theta, observed)

    def _clipped(self, ran: Simulated) -> Simulated:
        outputs = np.clip(ran.outputs, self._limits.floors, self._limits.ceilings)
        return replace(ran, outputs=outputs)
