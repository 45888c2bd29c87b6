"""Whether the sampler did its job: it ended, its weights are even, and simulations succeeded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from abcdist.analysis.samples import method_of, samples_of, target_of
from abcdist.analysis.text import counted, listed, number
from abcdist.archive.record import Record
from abcdist.inference.population import Failure, Population
from abcdist.models.base import Outcome

CONTENDER = 0.05  # the probability from which a model's parameters matter
LEAST_MODEL_ESS = 30  # below this, a model's total weight is uncertain by about a fifth or more
_LEAST_ESS = 50  # below this, each 2.5% tail rests on about one particle
_AMPLE_ESS = 200  # enough, however many particles it took
_MANY_FAILURES = 0.1
_LARGEST_R_HAT = 1.05

CAUSES = {
    Outcome.NOT_FINITE: "NaN or infinite values",
    Outcome.TOO_MANY_STEPS: "too many steps or events",
    Outcome.INVALID: "an invalid rate, delay, count or noise parameter",
    Outcome.RAISED: "an exception",
    Outcome.CRASHED: "a crash",
    Outcome.TIMED_OUT: "a timeout",
}


def check(record: Record) -> Iterator[tuple[str, str]]:
    yield from _unfinished(record)
    if warning := method_of(record).warning:
        yield warning
    if record.populations:
        yield from _low_ess(record, record.populations[-1])
        yield from _unmixed(record, record.populations[-1])
    yield from _failures(record)
    yield from _nan_as_constraint(record)


def totals(record: Record) -> tuple[int, int]:
    """Simulations and failures, with those of an unfinished generation."""
    counts = _counts(record)
    return sum(run for run, _ in counts), sum(failed for _, failed in counts)


def kept_failures(record: Record) -> list[Failure]:
    progress, done = record.status.progress, len(record.populations)
    kept = [failure for population in record.populations for failure in population.failures]
    return [*kept, *(progress.failures if progress and progress.generation > done else ())]


def _counts(record: Record) -> list[tuple[int, int]]:
    counts = [(int(each.simulations.sum()), int(each.failed.sum())) for each in record.populations]
    progress = record.status.progress
    if progress and progress.generation > len(record.populations):
        counts.append((progress.simulations, progress.failed))
    return counts


def _unfinished(record: Record) -> Iterator[tuple[str, str]]:
    if not record.populations:
        return
    last, settings = record.populations[-1], record.definition.settings
    if record.status.state == "finished":
        if len(last) < settings.get("particles", 0) and not method_of(record).ends_in_chains:
            yield (
                "unfinished",
                f"The run ended on a population of {counted(len(last), 'particle')}, not the "
                f"{settings['particles']:,} asked for. Resume it with higher limits.",
            )
        return
    verdict = "probably wider than the posterior that was asked for"
    if target_of(record).exact and last.tolerance > 1:
        verdict += ". The evidence is the marginal likelihood only at temperature 1"
    elif last.moved is not None:
        verdict = "not yet checked: a mode may be missing, or have the wrong share"
    if method_of(record).ends_in_chains and last.chains is None:
        # The likelihood has no tolerance, and its goal is temperature 1.
        goal = settings["tolerances"][-1] if "tolerances" in settings else settings.get("target", 1)
        if last.tolerance <= float(goal):
            verdict = "the chains' starting points, not their draws"
    yield (
        "unfinished",
        f"The run has not finished. These results are from population {last.number}, at "
        f"{target_of(record).level_name} {number(last.tolerance)}, and are {verdict}.",
    )


def _low_ess(record: Record, population: Population) -> Iterator[tuple[str, str]]:
    if population.ess < max(_LEAST_ESS, min(len(population) / 5, _AMPLE_ESS)):
        uneven = population.ess < len(population) / 2 and population.chains is None
        yield (
            "low_ess",
            f"The effective sample size (ESS) is low: {population.ess:.0f}, from "
            f"{counted(len(population), 'particle')}. Means are rough and 95% intervals "
            f"unreliable. Use more particles{', or a wider kernel' if uneven else ''}.",
        )
        return
    for sample in samples_of(record, population):
        if sample.probability >= CONTENDER and sample.ess < LEAST_MODEL_ESS:
            yield (
                "low_ess",
                f"Model {sample.model} has probability {sample.probability:.2f} but a low "
                f"effective sample size (ESS) of {sample.ess:.0f}, so that figure and its "
                "parameters are rough. Use more particles.",
            )


def _unmixed(record: Record, population: Population) -> Iterator[tuple[str, str]]:
    r_hat = population.extras.get("r_hat", np.empty(0))
    # A few short chains differ by chance, even when they have mixed. There are at least 100 draws.
    by_chance = 1.02 + max(len(population), 100) ** -0.5
    high = np.flatnonzero(r_hat > max(_LARGEST_R_HAT, by_chance))
    if len(high):
        names = [record.definition.parameters[column] for column in high]
        yield (
            "chains_disagree",
            f"The chains disagree on {listed(names)} (R-hat up to {number(r_hat[high].max(), 3)}; "
            "it should be near 1). The posterior may have separate modes, which method smc "
            "handles better.",
        )


def _failures(record: Record) -> Iterator[tuple[str, str]]:
    run, failed = totals(record)
    if not failed:
        return
    lately_run, lately_failed = next(count for count in reversed(_counts(record)) if count[0])
    if failed < _MANY_FAILURES * run and lately_failed < max(_MANY_FAILURES * lately_run, 10):
        return
    causes = Counter(CAUSES[Outcome(failure.outcome)] for failure in kept_failures(record))
    cause = f", most often with {causes.most_common(1)[0][0]}" if causes else ""
    yield (
        "many_failures",
        f"{failed:,} of {run:,} simulations failed ({failed / run:.0%}; "
        f"{lately_failed / lately_run:.0%} in the latest generation){cause}. They count as "
        "rejections, so the posterior leaves out wherever the model fails. The report lists some "
        "with their parameters. Repair the model there, or narrow the priors to leave them out.",
    )


def _nan_as_constraint(record: Record) -> Iterator[tuple[str, str]]:
    """Later populations may never go there again, so this reads the draws from the prior."""
    if not record.populations:
        return
    first, models = record.populations[0], record.definition.models
    with_nan = {one.model for one in kept_failures(record) if one.outcome == Outcome.NOT_FINITE}
    for index, (name, keys) in enumerate(models.items()):
        run, failed = int(first.simulations[index]), int(first.failed[index])
        own_code = "python" in keys or "command" in keys
        if own_code and index in with_nan and failed >= max(_MANY_FAILURES * run, 10):
            subject = f"Model {name}" if len(models) > 1 else "The simulator"
            yield (
                "many_failures" if len(models) > 1 else "prior_cut",
                f"{subject} failed on {failed / run:.0%} of the draws from its prior, as by "
                "returning NaN, which lowers its evidence by that share. If that is meant to rule "
                'values out, state them instead, as in constraints = ["a < b"]: the prior is then '
                "normalised again, and nothing is simulated outside it.",
            )
