"""The answer in one piece: as plain data, and as the tables and sentences made from that data."""

from __future__ import annotations

import copy
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from abcdist.analysis import tables, weighted
from abcdist.analysis.checks import concerns
from abcdist.analysis.checks.sampling import totals
from abcdist.analysis.samples import Sample, method_of, samples_of, target_of
from abcdist.analysis.selection import Support, bayes_factors, support_for
from abcdist.analysis.sensitivity import components, directions_in_words
from abcdist.analysis.text import Shown, Table
from abcdist.analysis.verdict import verdict_on
from abcdist.archive.record import Record
from abcdist.arrays import Floats
from abcdist.inference.automatic import choice_in_words
from abcdist.inference.population import Population
from abcdist.problem.joint.stated import stored_prior
from abcdist.stats.weights import normalised

_STATISTICS = ("mean", "sd", "q025", "median", "q975")
_ON_SUMMARIES = (
    "Model choice here rests on the distance and the tolerance. If the data or the distance are "
    "summaries, it can differ from model choice on the full data, even at tolerance 0."
)


class Summary(Shown):
    """A run's weighted summary. Print it, show it in a notebook, or take `to_dict`."""

    def __init__(self, record: Record) -> None:
        self._facts = _strict(_facts(record))
        self._tolerance_word = target_of(record).level_name

    def to_dict(self) -> dict[str, Any]:
        """What ``abcdist summary --json`` prints. Whatever is not finite is None."""
        return copy.deepcopy(self._facts)

    def _blocks(self) -> list[Table | str]:
        facts = self._facts
        return [
            *tables.headline(facts, self._tolerance_word),
            *tables.populations(facts, self._tolerance_word),
            *tables.selection(facts),
            *tables.parameters(facts),
            *(f"Note: {note}" for note in facts["notes"]),
            *(
                f"Warning: {warning['message']} [{warning['kind']}]"
                for warning in facts["warnings"]
            ),
            facts["verdict"]["message"],
        ]


def _facts(record: Record) -> dict[str, Any]:
    status, (simulations, failed) = record.status, totals(record)
    last = record.populations[-1] if record.populations else None
    supports = (
        [support_for(record, last, each) for each in samples_of(record, last)] if last else []
    )
    models = {support.sample.model: _model(support) for support in supports}
    found = concerns(record)
    return {
        "state": status.state,
        "reason": status.reason,
        "method": method_of(record).name,
        "auto": record.definition.settings.get("choice"),
        "seed": record.definition.settings.get("seed"),
        "simulations": simulations,
        "simulations_run": max(status.simulations_run, simulations),
        "simulations_wasted": (
            None if status.state == "running" else max(status.simulations_run - simulations, 0)
        ),
        "failed": failed,
        "seconds": status.seconds,
        "progress": _progress(record),
        "populations": [_population(record, each) for each in record.populations],
        "models": models or {name: _unsampled(record, name) for name in record.definition.models},
        "bayes_factors": [
            {**asdict(factor), "factor": factor.factor, "label": factor.label}
            for factor in bayes_factors(supports)
        ],
        "averaged": _averaged(record, last) if last and len(supports) > 1 else {},
        "chains": _chains(record, last) if last and last.chains is not None else None,
        "warnings": [asdict(concern) for concern in found],
        "verdict": verdict_on(record, found),
        "notes": _notes(record),
    }


def _progress(record: Record) -> dict[str, Any] | None:
    progress = record.status.progress
    if progress is None or progress.generation <= len(record.populations):
        return None
    keys = ("generation", "tolerance", "accepted", "wanted", "simulations")
    return {key: getattr(progress, key) for key in keys}


def _population(record: Record, population: Population) -> dict[str, Any]:
    names = list(record.definition.models)
    counts = np.bincount(population.models, minlength=len(names))
    shares = np.bincount(population.models, population.weights, minlength=len(names))
    return {
        "tolerance": population.tolerance,
        "particles": len(population),
        "simulations": population.simulations.sum(),
        "ess": population.ess,
        "proposals": population.proposals,
        "failed": population.failed.sum(),
        "probabilities": dict(zip(names, shares / shares.sum(), strict=True)),
        "counts": dict(zip(names, counts, strict=True)),
    }


def _model(support: Support) -> dict[str, Any]:
    sample: Sample = support.sample
    return {
        "probability": sample.probability,
        "probability_error": support.probability_error,
        "probability_bound": support.probability_bound,
        "prior_probability": support.prior_probability,
        "log_evidence": support.log_evidence,
        "log_evidence_error": support.log_evidence_error,
        "particles": len(sample),
        "ess": sample.ess,
        "parameters": {
            name: _statistics(values, sample.weights)
            for name, values in zip(sample.names, sample.values.T, strict=True)
        },
        "components": [asdict(component) for component in components(sample)],
        "directions": directions_in_words(sample),
    }


def _unsampled(record: Record, name: str) -> dict[str, Any]:
    """The same keys as `_model`, before there is a population."""
    model, nothing = record.definition.models[name], np.empty(0)
    prior = stored_prior(model).prior
    sample = Sample(
        name, prior, np.empty(0, int), np.empty((0, len(prior))), nothing, 0.0, math.nan
    )
    return _model(Support(sample, model["probability"], math.nan, math.nan, math.nan))


def _statistics(values: Floats, weights: Floats) -> dict[str, float]:
    if not len(values):
        return dict.fromkeys(_STATISTICS, math.nan)
    mean, sd = weighted.moments(values, weights)
    levels = weighted.quantiles(values, weights, (0.025, 0.5, 0.975))
    figures = (mean, sd if len(values) > 1 else math.nan, *levels)
    return dict(zip(_STATISTICS, map(float, figures), strict=True))


def _averaged(record: Record, population: Population) -> dict[str, Any]:
    """Each parameter over the models that have it, and how probable those are together."""
    averaged = {}
    for name, values in zip(record.definition.parameters, population.parameters.T, strict=True):
        has = ~np.isnan(values)
        averaged[name] = {
            **_statistics(values[has], normalised(population.log_weights[has])),
            "probability": 1.0 if has.all() else population.weights[has].sum(),
        }
    return averaged


def _chains(record: Record, population: Population) -> dict[str, Any]:
    names = record.definition.parameters
    return {
        "count": len(set(population.extras["chain"].tolist())),
        **{key: dict(zip(names, population.extras[key], strict=True)) for key in ("r_hat", "ess")},
    }


def _notes(record: Record) -> list[str]:
    notes = list(filter(None, [choice_in_words(record.definition.settings.get("choice"))]))
    exact = target_of(record).exact
    if len(record.definition.models) > 1 and record.populations and not exact:
        notes += [_ON_SUMMARIES, *_unsettled_choice(record)]
    for definition in record.definitions[1:]:
        if definition.changes:
            changes = "; ".join(change.rstrip(".") for change in definition.changes)
            notes.append(f"Changed from population {definition.first_population} on: {changes}.")
    return notes


def _unsettled_choice(record: Record) -> list[str]:
    """The largest change of a model's probability in the last step, if it is more than chance."""
    if len(record.populations) < 2:
        return []
    before, after = (
        [support_for(record, each, sample) for sample in samples_of(record, each)]
        for each in record.populations[-2:]
    )
    changes = []
    for old, new in zip(before, after, strict=True):
        change = abs(new.sample.probability - old.sample.probability)
        error = np.linalg.norm(np.nan_to_num([old.probability_error, new.probability_error]))
        if change > max(0.1, 3 * float(error)):
            changes.append((change, new.sample.model, old.sample, new.sample))
    if not changes:
        return []
    _, name, first, last = max(changes, key=lambda entry: entry[0])
    return [
        f"The model probabilities were still changing: that of {name} went from "
        f"{first.probability:.2f} to {last.probability:.2f} in the last step. A lower tolerance "
        "may change them again."
    ]


def _strict(value: Any) -> Any:
    """Plain Python values that make strict JSON."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
