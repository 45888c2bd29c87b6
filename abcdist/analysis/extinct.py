"""An upper bound, at about 95%, on the probability of a model that has no particles left."""

from __future__ import annotations

import math

import numpy as np

from abcdist.analysis.samples import method_of, target_of
from abcdist.archive.record import Record
from abcdist.inference.population import Population
from abcdist.stats.weights import logsumexp

UNSEEN = 3  # a Poisson count with a higher mean is 0 less than 5% of the time


def probability_bound(record: Record, population: Population, index: int) -> float:
    """The probability that it would have, had three of its fruitless simulations succeeded.

    They would weigh what its last particles did, scaled by the numbers of simulations; or, if it
    never had any, what draws from its prior do. That is weak for a model that died long ago. The
    distances of its last particles then say more, but are never trusted below three ordinary
    particles, which is also the bound where weights are no estimates of evidence.
    """
    ordinary = UNSEEN / (population.ess + UNSEEN)
    if not method_of(record).compares_models or "log_evidence_errors" in population.extras:
        return ordinary

    def share(log_weight: float) -> float:
        return math.exp(log_weight - np.logaddexp(log_weight, logsumexp(population.log_weights)))

    history = record.populations[: population.number]
    alive = max((each.number for each in history if (each.models == index).any()), default=0)
    fruitless = max(1, sum(int(each.simulations[index]) for each in history[alive:]))
    if not alive:
        prior = list(record.definition.models.values())[index]["probability"]
        replicates = record.definition.settings.get("replicates", 1)
        return share(math.log(UNSEEN * prior * replicates / fruitless))
    last = history[alive - 1]
    own = last.models == index
    log_total, count = logsumexp(last.log_weights[own]), int(own.sum())
    successes = UNSEEN / max(count, UNSEEN) * max(int(last.simulations[index]), 1) / fruitless
    bound = share(log_total + math.log(successes))
    if target_of(record).all_or_nothing and not population.extras:  # one fixed distance
        narrowing = _log_share_within(last, index, population.tolerance)
        bound = min(bound, max(share(log_total + math.log1p(UNSEEN / count) + narrowing), ordinary))
    return bound


def _log_share_within(last: Population, index: int, tolerance: float) -> float:
    """At most, if distances follow a power law. One with a floor above 0 falls faster still."""
    distances = last.distances[last.models == index]
    if not (tolerance < last.tolerance < math.inf and distances.min() > 0):
        return 0.0
    count, total = len(distances), float(np.log(last.tolerance / distances).sum())
    # The exponent times that total is gamma distributed. Its 5% point, by Wilson and Hilferty:
    least = count * (1 - 1 / (9 * count) - 1.645 / (3 * math.sqrt(count))) ** 3
    return least / max(total, 1e-9) * math.log(max(tolerance / last.tolerance, 1e-300))
