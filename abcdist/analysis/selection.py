"""Model probabilities, evidence and Bayes factors, with their Monte Carlo errors.

Under importance sampling a model's total weight is a sum over independent proposals, most of which
add nothing. Its relative variance is therefore ``1 / ESS - 1 / proposals``, and two models' totals
have a relative covariance of ``-1 / proposals``. A sampler whose particles are not independent
states its own errors, from independent replicates of each model. Either way the errors of Bayes
factors and probabilities follow from that covariance of the log evidences.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from abcdist.analysis.extinct import UNSEEN, probability_bound
from abcdist.analysis.samples import Sample, chose_tolerance, method_of
from abcdist.archive.record import Record
from abcdist.arrays import Floats
from abcdist.inference.population import Population
from abcdist.stats.weights import effective_sample_size, logsumexp

# The thresholds of Kass and Raftery (1995).
_LABELS = ((150, "very strong"), (20, "strong"), (3, "positive"), (0, "very weak"))


@dataclass(frozen=True)
class Support:
    """What one population says of one model. NaN marks what the run cannot estimate."""

    sample: Sample
    prior_probability: float
    probability_error: float
    log_evidence: float
    log_evidence_error: float
    own_variance: float = math.nan  # of the log evidence, without what cancels between models
    probability_bound: float = math.nan  # at 95%, for a model with no particles


@dataclass(frozen=True)
class BayesFactor:
    favoured: str
    against: str
    log_factor: float  # infinite against a model with no particles
    log_factor_error: float
    least_log_factor: float = math.nan  # at 95%, against a model with no particles

    @property
    def factor(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_factor))

    @property
    def label(self) -> str:
        if not math.isfinite(self.log_factor):
            return "no particles left"
        return next(label for least, label in _LABELS if self.factor >= least)


def support_for(record: Record, population: Population, sample: Sample) -> Support:
    prior = float(record.definition.models[sample.model]["probability"])
    index = list(record.definition.models).index(sample.model)
    if not len(sample):
        bound = probability_bound(record, population, index)
        return Support(sample, prior, math.nan, math.nan, math.nan, probability_bound=bound)
    own, shared = _log_evidence_covariance(population, len(record.definition.models))
    shared += _tolerance_variance(record, population, len(sample.names))
    evidence = evidence_error = math.nan
    if method_of(record).compares_models:
        evidence = logsumexp(population.log_weights[sample.rows]) - math.log(prior)
        evidence_error = math.sqrt(np.maximum(own[index] + shared, 0.0))
    # The derivatives of this model's probability by each log evidence. They sum to 0.
    probabilities = np.bincount(population.models, population.weights, minlength=len(own))
    slopes = sample.probability * ((np.arange(len(own)) == index) - probabilities)
    error = math.sqrt(slopes**2 @ np.where(slopes != 0, own, 0.0)) if len(own) > 1 else 0.0
    # Each model without particles might as well have had one.
    absent = np.setdiff1d(np.arange(len(own)), population.models)
    unseen = [probability_bound(record, population, int(other)) / UNSEEN for other in absent]
    error = math.hypot(error, *(sample.probability * share for share in unseen))
    return Support(sample, prior, error, evidence, evidence_error, float(own[index]))


def _log_evidence_covariance(population: Population, models: int) -> tuple[Floats, float]:
    """As a diagonal, and a term that is added to every entry."""
    if "log_evidence_errors" in population.extras:
        return population.extras["log_evidence_errors"] ** 2, 0.0
    independence = population.ess / effective_sample_size(population.log_weights)
    sizes = [
        effective_sample_size(population.log_weights[population.models == index]) * independence
        for index in range(models)
    ]
    with np.errstate(divide="ignore"):
        return 1 / np.array(sizes), -1 / population.proposals


def _tolerance_variance(record: Record, population: Population, dimensions: int) -> float:
    """What a tolerance that the run chose adds to the variance of its final log evidences.

    Another seed would reach another tolerance, whose evidence differs about as the volume of the
    last proposal does. That was fitted to the population before, and the log volume of a Gaussian
    fitted to n points in d dimensions has variance d / 2n. The quantile that chose those points
    adds about 1 / 2n. It is counted as common to all models, as the tolerance is.
    """
    final = record.status.state == "finished" and population is record.populations[-1]
    if not (final and chose_tolerance(record)) or len(record.populations) < 2:
        return 0.0
    return (dimensions + 1) / (2 * record.populations[-2].ess)


def bayes_factors(supports: list[Support]) -> list[BayesFactor]:
    """Every pair of models, the one with more evidence first. None if there is no evidence."""
    living = [support for support in supports if math.isfinite(support.log_evidence)]
    living.sort(key=lambda support: -support.log_evidence)
    dead = [support for support in supports if not len(support.sample)]
    return [
        _compare(favoured, against)
        for rank, favoured in enumerate(living)
        for against in living[rank + 1 :] + dead
    ]


def _compare(favoured: Support, against: Support) -> BayesFactor:
    first, second = favoured.sample, against.sample
    if not len(second):
        bound = np.float64(against.probability_bound)
        with np.errstate(divide="ignore"):
            log_odds = np.log(first.probability * (1 - bound) / bound)
        least = float(log_odds) + math.log(against.prior_probability / favoured.prior_probability)
        return BayesFactor(first.model, second.model, math.inf, math.nan, least)
    error = math.sqrt(favoured.own_variance + against.own_variance)
    log_factor = favoured.log_evidence - against.log_evidence
    return BayesFactor(first.model, second.model, log_factor, error)
