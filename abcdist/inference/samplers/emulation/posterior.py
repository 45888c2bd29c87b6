"""One model's posterior: the regression's draws, weighed back from the proposals to the prior."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from abcdist.arrays import Array, Floats, Integers
from abcdist.inference.samplers.emulation.proposal import allowed, gaussians, parameters_at
from abcdist.inference.samplers.emulation.regression import Regressed
from abcdist.inference.samplers.emulation.rounds import Rounds
from abcdist.problem.bound import BoundModel, BoundProblem
from abcdist.stats.weights import effective_sample_size, logsumexp, normalised, systematic

_TRIAL_DRAWS = 4000  # which fix a replicate's means to 0.02 sd
_MOST_BATCHES = 50  # of draws to thin, which bounds the time if few survive
# A regression's tails are its least certain part, and that is where the weights are largest. So
# they are truncated at this quantile, and draws are kept to the range of the nearest simulations,
# with this share of it added on each side.
_TRUNCATED_AT, _MARGIN = 0.99, 0.15
_ESS_PER_JOINER = 3  # with fewer, the heaviest simulations would be drawn more than once


@dataclass(frozen=True)
class Posterior:
    """One model's. ``log_weights`` turn draws of the regression into draws of this."""

    problem: BoundProblem
    model: BoundModel
    rounds: Rounds
    regressed: Regressed
    near: Floats  # points
    log_limit: float = math.inf
    confined: bool = True

    def log_weights(self, points: Floats) -> Floats:
        log_weights = self.rounds.log_weights(self.problem, self.model.index, points)
        if self.confined:
            log_weights[~self._supported(points)] = -np.inf
        return np.minimum(log_weights, self.log_limit)

    def _supported(self, points: Floats) -> Array:
        margin, prior = _MARGIN * np.ptp(self.near, axis=0), self.model.prior
        low, high = self.near.min(axis=0) - margin, self.near.max(axis=0) + margin
        inside = ((points >= low) & (points <= high)).all(axis=1)
        if prior.discrete.any():
            # A Gaussian spills into whole numbers that the simulations have ruled out.
            seen = parameters_at(prior, self.near)[:, prior.discrete]
            whole = parameters_at(prior, points)[:, prior.discrete]
            inside &= ((whole >= seen.min(axis=0)) & (whole <= seen.max(axis=0))).all(axis=1)
        return inside

    def proposed(
        self, count: int, rng: np.random.Generator, replicate: int | None = None
    ) -> Floats:
        """Draws of the regression that meet the constraints, as all that it learned from do."""
        parts, kept = self.regressed.replicates, self.near[:0]
        mixture = gaussians(reduce(add, parts) if replicate is None else parts[replicate])
        for _ in range(_MOST_BATCHES):
            points = mixture.draw(rng.integers(2**64, size=count, dtype=np.uint64))
            if len(kept := np.vstack([kept, points[allowed(self.model.prior, points)]])) >= count:
                break
        kept = kept if len(kept) else self.near
        return kept[np.arange(count) % len(kept)]

    def settled(self, rng: np.random.Generator) -> Posterior:
        points = self.proposed(_TRIAL_DRAWS, rng)
        # If the regression points away from all the simulations, the next round should look there.
        self = replace(self, confined=bool(self._supported(points).mean() > 0.5))
        log_weights = self.log_weights(points)
        limit = np.quantile(log_weights[log_weights > -np.inf], _TRUNCATED_AT)
        return replace(self, log_limit=float(limit))

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """By rejection, so that they are independent and equally weighted."""
        kept, size = np.empty((0, len(self.model.prior))), max(count, _TRIAL_DRAWS)
        for _ in range(_MOST_BATCHES):
            points = self.proposed(size, rng)
            chances = np.exp(self.log_weights(points) - self.log_limit)
            if len(kept := np.vstack([kept, points[rng.random(size) < chances]])) >= count:
                break
        return kept[np.arange(count) % len(kept)]

    def joiners(self, most: int) -> Integers:
        """Simulations that are as good as draws from it."""
        rows = np.flatnonzero(self.rounds.models == self.model.index)
        points = self.rounds.points[np.ix_(rows, self.model.columns)]
        log_weights = self.log_weights(points)
        if points.size:
            log_weights += gaussians(reduce(add, self.regressed.replicates)).log_density(points)
            log_weights += self.rounds.log_weights(self.problem, self.model.index, points)
            log_weights += 0.5 * (points * points).sum(axis=1)
        if not np.isfinite(log_weights).any():
            return rows[:0]
        count = min(most, int(effective_sample_size(log_weights) / _ESS_PER_JOINER))
        return rows[np.unique(systematic(normalised(log_weights), count))]

    def by_replicate(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each replicate's log of the model's share, not normalised, and its mean point."""
        log_shares, means = np.log(self.regressed.shares + 1e-300), []
        for replicate in range(len(log_shares)):
            points = self.proposed(_TRIAL_DRAWS, rng, replicate)
            log_weights = np.maximum(self.log_weights(points), self.log_limit - 100)
            log_shares[replicate] += logsumexp(log_weights)
            means.append(np.einsum("n,ni->i", normalised(log_weights), points))
        return log_shares, np.array(means)
