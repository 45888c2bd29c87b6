"""Whether the prior, and not the data, shapes a parameter's posterior."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from abcdist.analysis import weighted
from abcdist.analysis.checks.suspects import USE_THE_NOISE, ignores_stated_noise
from abcdist.analysis.samples import Sample, prior_points, target_of
from abcdist.analysis.text import listed, number
from abcdist.archive.record import Record
from abcdist.arrays import Floats
from abcdist.models.language.expressions.parser import quote
from abcdist.stats.distributions import Distribution
from abcdist.stats.distributions.multivariate import Range
from abcdist.stats.distributions.sampled import Sampled
from abcdist.stats.streams import derive

_STRIP = 0.1  # of the way from a bound to the far end of the posterior
_PILED = 1.5  # times the prior's share of that strip
_NEAR_PEAK = 0.6  # of a flat posterior's share of it
_FAR_TAIL = 0.001  # of the prior's mass, beyond the posterior's median
_SAME_AS_PRIOR = 0.05  # a Kolmogorov-Smirnov statistic, beyond what chance gives
_KS_CRITICAL = 1.36  # over the root of the sample size, the statistic's 5% point
_PRIOR_DRAWS = 2000
_TIED = 0.7  # a correlation that explains half the variance


def check(record: Record, sample: Sample, *, too_smooth: bool) -> Iterator[tuple[str, str]]:
    """Messages begin in lower case, or with a name, so that a model's name can go before them.

    ``too_smooth`` says that the distance is known to have biased the posterior.
    """
    unchanged = []
    for column, name in enumerate(sample.names):
        prior = sample.prior.marginal(column)
        if prior is None or prior.low == prior.high:
            continue
        values, points = sample.values[:, column], prior_points(prior)
        if _matches_prior(sample, values, points):
            unchanged.append(column)
            continue
        for side, bound in (("lower", prior.low), ("upper", prior.high)):
            if _pressed(sample, values, prior, points, bound):
                yield "prior_bound", _bound_message(record, name, side, bound, too_smooth)
        if _in_far_tail(sample, values, prior):
            yield (
                "prior_tail",
                f"{name} lies far out in its prior's tail, so the prior and the data disagree. "
                "Check the prior's location, scale and units.",
            )
    yield from _against_constraints(sample)
    yield from _uninformed(sample, unchanged, exact=target_of(record).exact)


def _against_constraints(sample: Sample) -> Iterator[tuple[str, str]]:
    prior, margins = sample.prior, sample.prior.margins(sample.values)
    if not margins or not all(map(prior.marginal, range(len(prior)))):
        return
    by_prior = prior.margins(prior.sample(derive(0, np.arange(_PRIOR_DRAWS))))
    for (text, values), (_, points) in zip(margins, by_prior, strict=True):
        whole = not np.any(points % 1)
        edge = float(points.min()) if whole else 0.0
        law = Sampled(Range(edge, float(points.max()), whole), points.copy)
        if _pressed(sample, values, law, points, edge):
            yield (
                "prior_bound",
                f"{quote(text)} is a constraint that the posterior is pressed against: the data "
                "would allow values that break it. Keep it only if it must hold.",
            )


def _matches_prior(sample: Sample, values: Floats, points: Floats) -> bool:
    statistic = weighted.ks_statistic(
        values, sample.weights, points, np.ones(len(points)) / len(points)
    )
    if statistic > _SAME_AS_PRIOR + _KS_CRITICAL / math.sqrt(sample.ess):
        return False
    # That statistic is slow to notice a narrowing, so compare the spread of ranks in the prior too.
    spread = weighted.moments(np.searchsorted(points, values).astype(float), sample.weights)[1]
    return bool(spread >= 0.85 * np.searchsorted(points, points).std())


def _pressed(
    sample: Sample, values: Floats, prior: Distribution, points: Floats, bound: float
) -> bool:
    """Whether the density is at or near its peak at the bound, and the data put it there.

    Nearness is judged by the posterior's own width: 0.02 ± 0.001 is far from 0.
    """
    if prior.log_scale:
        values, points = np.log(values), np.log(points)
        bound = math.log(bound) if bound > 0 else -math.inf
    is_switch = prior.discrete and prior.high - prior.low <= 2  # its ends are choices, not limits
    if not math.isfinite(bound) or is_switch:
        return False
    distances = np.abs(values - bound)
    reach = weighted.quantiles(distances, sample.weights, [0.95])[0]
    strip = _STRIP * reach
    share = sample.weights[distances <= strip].sum()
    # A flat posterior has this share in the strip, and half a normal 1.6 times as much.
    flat = 0.95 * ((math.floor(strip) + 1) / (reach + 1) if prior.discrete else _STRIP)
    error = math.sqrt(flat * (1 - flat) / sample.ess)
    by_prior = np.mean(np.abs(points - bound) <= strip)
    return bool(share - error >= max(_NEAR_PEAK * flat, _PILED * by_prior))


def _bound_message(record: Record, name: str, side: str, bound: float, biased: bool) -> str:
    start = f"{name} is pressed against its prior's {side} bound, {number(bound)}."
    if side == "lower" and _shrunk_by_the_distance(record, name):
        return f"{start} It is part of the noise, which a distance shrinks. {USE_THE_NOISE}"
    if biased:
        return f"{start} The distance may have put it there, so first try distance = 'auto'."
    if bound == 0 and side == "lower":
        return (
            f"{start} If it cannot be negative, the data only set an upper limit on it; "
            "otherwise widen the prior."
        )
    return f"{start} Unless values beyond that are impossible, widen the prior."


def _shrunk_by_the_distance(record: Record, name: str) -> bool:
    """Whether a parameter is in a later argument of the noise, in a run that a distance judges."""
    models = record.definition.models.values()
    entries = [str(entry) for keys in models for entry in keys.get("observe", {}).values()]
    in_spread = re.compile(rf",.*(?<![\w.]){re.escape(name)}(?![\w.])")
    return ignores_stated_noise(record) and any(map(in_spread.search, entries))


def _in_far_tail(sample: Sample, values: Floats, prior: Distribution) -> bool:
    median = weighted.quantiles(values, sample.weights, [0.5])[0]
    low, high = prior.quantile(np.array([_FAR_TAIL, 1 - _FAR_TAIL]))
    open_below = prior.low == -math.inf or (prior.log_scale and prior.low == 0)
    return bool((open_below and median < low) or (prior.high == math.inf and median > high))


def _uninformed(sample: Sample, columns: list[int], *, exact: bool) -> Iterator[tuple[str, str]]:
    if not columns:
        return
    ties = np.abs(weighted.correlation(sample.coordinates, sample.weights))
    ties[sample.prior.related()] = 0
    alone = [sample.names[column] for column in columns if ties[column].max() < _TIED]
    if alone:
        subject = "is not informed by the data: its posterior is close to its prior"
        if len(alone) > 1:
            subject = "are not informed by the data: their posteriors are close to their priors"
        them = "them" if len(alone) > 1 else "it"
        cause = f"The output hardly depends on {them}. Fix {them}, or measure something that does."
        if not exact:
            cause = (
                f"Either the output hardly depends on {them}, or the tolerance is too wide to "
                f"tell. Lower the tolerance, or fix {them}."
            )
        yield "uninformed", f"{listed(alone)} {subject}. {cause}"
    for column in columns:
        if ties[column].max() >= _TIED:
            yield (
                "uninformed",
                f"{sample.names[column]} is not informed by the data on its own, only in "
                f"combination with {sample.names[ties[column].argmax()]}. Fix one of the two, or "
                "report their combination.",
            )
