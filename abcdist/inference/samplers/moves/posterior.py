"""One model's prior and likelihood, as functions of points in a continuous space.

A coordinate is a parameter, or its logarithm where the prior has a log scale. A whole number n is
the interval from n - 1/2 to n + 1/2, over which its mass is spread evenly. Shares that sum to 1
are the logarithms of their ratios to the last. So every move and fit can treat them all alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from abcdist.arrays import Flags, Floats, Integers, Seeds
from abcdist.inference.failures import raised
from abcdist.inference.population import KEPT_FAILURES, Failure
from abcdist.models.base import Outcome
from abcdist.problem.bound import BoundProblem
from abcdist.problem.prior import Prior

_MOST_VALUES = 200_000  # simulated in one call: larger arrays would fall out of the caches
_FEWEST_SOLVED = 256  # experiments in one call all the same, to keep the lanes full
_ROUNDING = 16 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Space:
    prior: Prior

    @cached_property
    def discrete(self) -> Flags:
        """By coordinate, as all arrays here are but ``theta``."""
        return self.prior.discrete[self._free]

    def drawn(self, count: int, generator: np.random.Generator) -> Floats:
        """Points from the prior."""
        cube = generator.uniform(1e-16, 1, (count, len(self.prior)))
        return self.points(self.prior.transform(cube), generator)

    def points(self, theta: Floats, generator: np.random.Generator | None = None) -> Floats:
        """With a generator, whole numbers are spread over their intervals."""
        points = self.prior.simplexes.to_ratios(theta).take(self._free, axis=1)
        with np.errstate(all="ignore"):
            points[:, self._logarithmic] = np.log(points[:, self._logarithmic])
        if generator is not None:
            whole = self.discrete
            points[:, whole] += generator.uniform(-0.5, 0.5, (len(theta), whole.sum()))
        return points

    def parameters(self, points: Floats) -> Floats:
        theta = points.copy()
        with np.errstate(over="ignore"):
            if len(self._logarithmic):
                theta = np.where(self._log_scale & ~self.discrete, np.exp(theta), theta)
        if self.discrete.any():
            theta[:, self.discrete] = np.rint(points[:, self.discrete])
        return self.prior.simplexes.from_free(theta)

    def log_prior(self, points: Floats, theta: Floats | None = None) -> Floats:
        """The prior's log density in this space."""
        theta = self.parameters(points) if theta is None else theta
        if self._box is not None:
            (low, high), level = self._box
            logs = np.full(len(theta), level)
            logs[np.flatnonzero(~((theta >= low) & (theta <= high))) // len(low)] = -np.inf
            return logs
        total = self.prior.log_density(theta)
        with np.errstate(all="ignore"):
            for k in self._logarithmic:
                total += points[:, k]
            for group in self.prior.simplexes.groups:
                total += len(group) * np.log(theta[:, group[-1]].copy())
        return np.where(np.isnan(total), -np.inf, total)

    @cached_property
    def bounds(self) -> Floats:
        """The lower and the upper corner of a box that holds the prior."""
        marginals = map(self.prior.marginal, range(len(self.prior)))
        ends = np.array([one.support if one else (-np.inf, np.inf) for one in marginals], float).T
        logarithmic = self._free[self._logarithmic]
        ends[0, logarithmic] = np.maximum(ends[0, logarithmic], 0.0)
        ends[:, self.prior.simplexes.lasts] = [[1.0], [0.0]]  # so ratios run from 0 to infinity
        return self.points(ends) + np.array([[-0.5], [0.5]]) * self.discrete

    def spread(self) -> Floats:
        """The prior's interquartile range, which is at least 1 for a whole number."""
        return np.maximum(np.diff(self.points(self.prior.quartiles()), axis=0)[0], self.discrete)

    def resolution(self, points: Floats) -> Floats:
        """The least sd that a fit may have, below which rounding would spoil its density."""
        return _ROUNDING * (np.abs(points).max(axis=0) + self._log_scale) + 1e-150

    @cached_property
    def _box(self) -> tuple[Floats, float] | None:
        """If the prior is flat in this space, as is usual: its corners, and its log density."""
        if not self.prior.flat:
            return None
        ends = [one.support for k in range(len(self.prior)) if (one := self.prior.marginal(k))]
        return np.array(ends).T, -float(np.log(self.bounds[1] - self.bounds[0]).sum())

    @cached_property
    def _free(self) -> Integers:
        return self.prior.free

    @cached_property
    def _log_scale(self) -> Flags:
        return self.prior.log_scale[self._free] | np.isin(self._free, self.prior.simplexes.ratios)

    @cached_property
    def _logarithmic(self) -> Integers:
        return np.flatnonzero(self._log_scale & ~self.discrete)


space_of = lru_cache(maxsize=16)(Space)  # so that every task need not work out the same


class Posterior:
    """For one task. It counts the simulations, and takes a failed one to have likelihood 0."""

    def __init__(self, problem: BoundProblem, model: int, numbers: Integers) -> None:
        self._problem, self._model, self._numbers = problem, problem.models[model], numbers
        self.space = space_of(self._model.prior)
        self.simulations = self.failed = 0
        self.failures: dict[int, Failure] = {}  # each row's first, for the first few rows

    def __call__(self, points: Floats, rows: Integers | None = None) -> tuple[Floats, Floats]:
        """Log priors and log likelihoods. ``rows`` gives each point's row of the task."""
        rows = np.arange(len(points)) if rows is None else rows
        theta = self.space.parameters(points)
        log_priors, log_likelihoods = (
            self.space.log_prior(points, theta),
            np.full(len(rows), -np.inf),
        )
        inside = np.flatnonzero(log_priors > -np.inf)
        data = self._problem.data
        size = max(_FEWEST_SOLVED // len(data.experiments), 8, _MOST_VALUES // data.size)
        for first in range(0, len(inside), size):
            some = inside[first : first + size]
            chosen = theta.take(some, axis=0)
            ran = self._model.runner.log_likelihood(chosen, data.values)
            log_likelihoods[some] = ran.outputs[:, 0]
            self._count(chosen, rows[some], ran.outcomes, dict(ran.messages))
        return log_priors, log_likelihoods

    def outputs(self, points: Floats, seeds: Seeds) -> Floats:
        """Simulated data, with their noise."""
        ran = self._model.runner(theta := self.space.parameters(points), seeds)
        self._count(theta, np.arange(len(theta)), ran.outcomes, dict(ran.messages))
        return ran.outputs

    def _count(
        self, theta: Floats, rows: Integers, outcomes: Integers, said: dict[int, str]
    ) -> None:
        self.simulations += len(theta)
        if not len(failed := np.flatnonzero(outcomes > Outcome.DROPPED)):
            return
        self.failed += len(failed)

        def failure(run: int) -> Failure:
            values = tuple(self._problem.in_all_columns(self._model, theta[run, None])[0].tolist())
            number, outcome = int(self._numbers[rows[run]]), int(outcomes[run])
            return Failure(number, self._model.index, values, outcome, said.get(run, ""))

        errors = failed[outcomes[failed] >= Outcome.RAISED]
        if len(errors) and self._problem.settings.on_error == "stop":
            raise raised(self._problem, failure(int(errors[0])))
        first_of_row = failed[np.unique(rows[failed], return_index=True)[1]]
        for run in first_of_row[:KEPT_FAILURES].tolist():
            if int(rows[run]) not in self.failures:
                self.failures[int(rows[run])] = failure(run)
        self.failures = dict(sorted(self.failures.items())[:KEPT_FAILURES])
