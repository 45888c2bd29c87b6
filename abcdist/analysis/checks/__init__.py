"""Reasons to distrust a result. Each is meant to be silent on a healthy run.

A check asks for an effect that is both large enough to matter and larger than Monte Carlo error.
Parameters and fit are judged only for models in contention that have enough particles to judge by.
"""

from __future__ import annotations

from dataclasses import dataclass

from abcdist.analysis.checks import (
    earlier,
    fit,
    moves,
    parameters,
    regression,
    residuals,
    sampling,
    shrinking,
    smoothness,
    suspects,
    weights,
)
from abcdist.analysis.samples import samples_of, target_of
from abcdist.archive.record import Record
from abcdist.problem.tables.design import groups_warning


@dataclass(frozen=True)
class Concern:
    kind: str
    message: str
    model: str | None = None


def concerns(record: Record) -> list[Concern]:
    found = [Concern(kind, message) for kind, message in sampling.check(record)]
    found += [Concern(one.kind, one.message, one.model) for one in record.status.findings]
    if groups := record.definition.data.keys.groups:
        found.append(Concern("pooled_groups", "T" + groups_warning(groups)[1:]))
    if not record.populations:
        return found
    found += [Concern(*concern) for concern in moves.check(record)]
    found += [Concern(*one) for one in (*regression.check(record), *smoothness.check(record))]
    population = record.populations[-1]
    samples = samples_of(record, population)
    collapsed = fit.collapse(record)
    too_smooth = any(concern.kind == "too_smooth" for concern in found)
    for sample in samples:
        if sample.probability < sampling.CONTENDER or sample.ess < sampling.LEAST_MODEL_ESS:
            continue
        own = [*weights.check(record, sample), *earlier.check(record, sample)]
        if not collapsed and (message := shrinking.check(record, sample)):
            own.append(("shrinking", message))
        own = [
            (kind, text if len(samples) > 1 else text[0].upper() + text[1:]) for kind, text in own
        ]
        own += parameters.check(record, sample, too_smooth=too_smooth)
        prefix = f"In model {sample.model}, " if len(samples) > 1 else ""
        found += [Concern(kind, prefix + message, sample.model) for kind, message in own]
    if message := shrinking.check_choice(record):
        found.append(Concern("shrinking", message))
    found += _fit(record, {concern.kind for concern in found})
    if collapsed:
        found.append(Concern("collapsed", collapsed))
    return found


def _fit(record: Record, kinds: set[str]) -> list[Concern]:
    """The predictive test needs simulations with noise. Under a distance they were chosen for
    being near the data, and so it speaks only if the band has not."""
    data, population, exact = (
        record.definition.data,
        record.populations[-1],
        target_of(record).exact,
    )
    noisy, band = exact or fit.has_noise(data, population), fit.check(data, population)
    found = {"outside_band": band} if band else {}
    if (exact or (noisy and not band)) and (finding := residuals.check(data, population)):
        found["misfit"] = f"The data are unlike simulations from the posterior: {finding}."
    suspect = suspects.first_suspect(record, kinds, noisy=noisy)
    return [Concern(kind, f"{message} {suspect}") for kind, message in found.items()]
