"""Fit a generation's proposal: a kernel for each model, its thinning, and each model's share.

With r the ratio of proposal to prior, Z the evidence, S the share of proposals that are simulated,
and E a mean over the next posterior, a simulation is accepted with probability Z E[r] / S, and the
ESS per particle is 1 / (E[r] E[1/r]). The pool of earlier particles estimates E, and a few draws
that are never simulated estimate S.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.inference.population import History, Population
from abcdist.inference.proposals.proposal import ModelProposal, Proposal
from abcdist.inference.schedule import Step
from abcdist.inference.targets.base import Forecast, Target
from abcdist.problem.bound import BoundModel, BoundProblem
from abcdist.problem.prior import Prior
from abcdist.stats.streams import derive
from abcdist.stats.weights import effective_sample_size, logsumexp, normalised

_TRIAL_KEYS = derive(0, np.arange(512))  # estimate S to a few percent
_MOST_POOLED = 1000  # estimate E as well
_CAP_QUANTILES = np.array([1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03])  # of r, to be tried
_LEAST_SURVIVAL = 0.1  # harder thinning would make proposing the main cost
# The last population is the answer, so there even weights count for more than economy.
_ESS_EXPONENT, _LAST_ESS_EXPONENT = 1.0, 3.0
_RECENT = 4  # populations further back add next to nothing
_LEAST_PER_DIMENSION = 15  # fewer points give a kernel that is too narrow
# Previews are small, and to find as many in them would take a kernel several tolerances too wide.
_LEAST_IN_PREVIEWS = 7


@dataclass(frozen=True)
class Pool:
    """What earlier populations say of one model's next posterior.

    Each, reweighed, is a sample of it. They are pooled in proportion to their effective sample
    sizes. A pool only shapes proposals, so it need not be exact.
    """

    theta: Floats
    weights: Floats  # sum to 1
    log_evidence: float  # of the model, times its prior probability


def pool_for(
    history: History, target: Target, model: BoundModel, least: int = _LEAST_PER_DIMENSION
) -> Pool | None:
    """With ``least`` points for each dimension. None if the model has never had a particle."""
    index, dimensions = model.index, len(model.prior)
    alive = [population for population in history if (population.models == index).any()][-_RECENT:]
    if not alive:
        return None
    recent = [logsumexp(_sample(old, target, index)[1]) for old in history[-2:]]
    log_evidence = logsumexp(np.array(recent)) - math.log(len(recent))
    if log_evidence == -math.inf and alive[-1] is history[-1]:
        # None of its particles meets the new level. Count half of one, so that it is tried again.
        own = alive[-1].log_weights[alive[-1].models == index]
        log_evidence = float(np.median(own)) - math.log(2)
    scores = np.concatenate([old.distances[old.models == index] for old in alive])
    target = target.widened(scores, min(least * (dimensions + 2), len(scores)))

    most = max(2000, 100 * dimensions)  # more would slow the fit, and barely improve it
    thetas, weights = [], []
    for population in alive:
        rows, log_weights = _sample(population, target, index)
        if len(rows := rows[:most]):
            thetas.append(population.parameters[np.ix_(rows, model.columns)])
            log_weights = log_weights[:most]
            weights.append(normalised(log_weights) * effective_sample_size(log_weights))
    theta, weight = np.concatenate(thetas)[-most:], np.concatenate(weights)[-most:]
    return Pool(theta, _truncated(weight), log_evidence)


def _sample(population: Population, target: Target, model: int) -> tuple[Integers, Floats]:
    log_weights = target.reweigh(population)
    rows = np.flatnonzero((population.models == model) & (log_weights > -np.inf))
    return rows, log_weights[rows]


def _truncated(weights: Floats) -> Floats:
    """Normalised weights, none so large that a fit would see that particle alone.

    The limit is sqrt(n) times the mean (Ionides 2008). As one huge weight inflates the mean, it is
    also at most ten times the sqrt(n)-th largest.
    """
    rank = int(math.sqrt(len(weights)))
    limit = min(weights.mean() * math.sqrt(len(weights)), 10 * np.partition(weights, -rank)[-rank])
    clipped = np.clip(weights, 1e-200, max(limit, 1e-200))
    return clipped / clipped.sum()


class KernelFamily(ABC):
    """A kind of perturbation kernel, and how to fit one."""

    thinned = False

    @abstractmethod
    def fit(
        self, model: BoundModel, history: History, pool: Pool, *, exploring: bool
    ) -> ModelProposal:
        """``exploring`` asks it to look well beyond the particles."""

    @abstractmethod
    def prepare(self) -> None:
        """Compile, or load, the code that it needs."""


@dataclass(frozen=True)
class Fitted:
    proposal: Proposal
    forecast: Forecast


@dataclass(frozen=True)
class _Estimate:
    part: ModelProposal
    simulated: float = 1.0  # S
    log_mean_ratio: float = 0.0  # log E[r]


def from_the_prior(problem: BoundProblem) -> Fitted:
    parts = (ModelProposal(),) * len(problem.models)
    return Fitted(Proposal(problem.probabilities, parts), Forecast())


def fit_proposal(
    problem: BoundProblem, kernels: KernelFamily, history: History, target: Target, step: Step
) -> Fitted:
    history = _wide_enough(history, target.level)
    exponent = None  # no thinning: a target with uneven factors evens out the weights itself
    if kernels.thinned and target.all_or_nothing:
        exponent = _LAST_ESS_EXPONENT if step.last else _ESS_EXPONENT
    least = _LEAST_IN_PREVIEWS if problem.settings.lookahead else _LEAST_PER_DIMENSION
    pools = [pool_for(history, target, model, least) for model in problem.models]
    estimates = []
    for model, pool in zip(problem.models, pools, strict=True):
        if pool is None or not len(model.prior):
            estimates.append(_Estimate(ModelProposal()))
        else:
            part = kernels.fit(model, history, pool, exploring=step.exploring)
            estimates.append(_estimate(model.prior, part, pool, exponent))

    log_evidences = np.array([pool.log_evidence if pool else -np.inf for pool in pools])
    simulated = np.array([estimate.simulated for estimate in estimates])
    log_rates = log_evidences + [estimate.log_mean_ratio for estimate in estimates]
    rates = np.exp(np.minimum(log_rates - np.log(problem.probabilities * simulated), 0.0))
    shares = _simulation_shares(log_evidences, rates, step.last) / simulated
    shares /= shares.sum()
    forecast = Forecast(
        acceptance=float((shares * simulated * rates).sum()),
        simulated=float((shares * simulated).sum()),
        log_evidence=logsumexp(np.array([pool.log_evidence for pool in pools if pool])),
    )
    return Fitted(Proposal(shares, tuple(estimate.part for estimate in estimates)), forecast)


def _wide_enough(history: History, level: float) -> History:
    """After a goal has been raised, the latest populations cover only part of its posterior."""
    wide = [k for k, old in enumerate(history) if old.tolerance >= level]
    return history[: wide[-1] + 1] if wide else history


def _estimate(
    prior: Prior, part: ModelProposal, pool: Pool, ess_exponent: float | None
) -> _Estimate:
    """With an ``ess_exponent``, also choose the thinning: that which gives the greatest ESS per
    simulation, times the ESS per particle to that power."""
    if part.kernel is None:
        return _Estimate(part)
    _, trials = part.draw(prior, _TRIAL_KEYS)
    inside = (len(trials) + 0.5) / (len(_TRIAL_KEYS) + 0.5)  # never 0
    theta, weights = pool.theta[-_MOST_POOLED:], pool.weights[-_MOST_POOLED:]
    weights = weights / weights.sum()
    log_ratios = part.log_ratio(prior, theta)
    unthinned = _Estimate(part, inside, logsumexp(np.log(weights) + log_ratios))
    if ess_exponent is None or not len(trials):
        return unthinned

    ordered = np.sort(log_ratios)
    caps = ordered[(_CAP_QUANTILES * (len(ordered) - 1)).astype(int), None]
    middle = ordered[len(ordered) // 2]
    ratios = np.exp(np.clip(np.minimum(log_ratios, caps) - middle, -300, 300))  # finite products
    mean, inverse_mean = (weights * ratios).sum(axis=1), (weights / ratios).sum(axis=1)
    survival = np.exp(np.minimum(caps - part.log_ratio(prior, trials), 0)).mean(axis=1)
    survival = np.maximum(survival, 1e-3)
    merit = -np.log(inverse_mean * survival) - ess_exponent * np.log(mean * inverse_mean)
    best = int(np.argmax(np.where(survival >= _LEAST_SURVIVAL, merit, -np.inf)))
    if survival[best] < _LEAST_SURVIVAL:
        return unthinned
    thinned = replace(part, log_thinning_cap=float(caps[best, 0]))
    return _Estimate(thinned, inside * survival[best], middle + math.log(mean[best]))


def _simulation_shares(log_evidences: Floats, rates: Floats, last: bool) -> Floats:
    """Each model's share of the simulations, given its acceptances per simulation.

    For a model of probability p, p / rate would give equal weights and p / sqrt(rate) the greatest
    ESS per simulation; the power 0.75 lies between. Before the last generation sqrt(p) stands for
    p. A tenth of the simulations, and earlier a quarter, are shared as a floor, so that a model
    that is behind can come back.
    """
    count = len(rates)
    if not rates.max() > 0:
        return np.full(count, 1 / count)
    probabilities = normalised(log_evidences * (1.0 if last else 0.5))
    # A rate that is estimated near 0 must not draw all the simulations to its model.
    shares = probabilities / np.maximum(rates, rates.max() / 100) ** 0.75
    shares /= shares.sum()
    overall = (shares * rates).sum()
    floors = (0.1 if last else 0.25) / count * overall / np.maximum(rates, overall)
    return np.maximum(shares, floors)
