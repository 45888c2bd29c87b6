"""A finished run's posterior, described so that another run can take it as its prior."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from abcdist.analysis import weighted
from abcdist.analysis.checks.earlier import data_digest
from abcdist.analysis.draws.density import range_of
from abcdist.analysis.draws.prior_fit import Particles, fitted_density
from abcdist.analysis.samples import Sample, pick_population, samples_of
from abcdist.analysis.text import listed
from abcdist.analysis.verdict import stored_verdict
from abcdist.archive.reader import read
from abcdist.archive.record import Record
from abcdist.archive.store import Location
from abcdist.errors import AbcdistError, InputError, suggest
from abcdist.problem.joint.constraints import Constraint, read_constraint
from abcdist.problem.joint.scope import Scope
from abcdist.problem.joint.stated import stored_prior
from abcdist.stats.simplexes import Simplexes
from abcdist.stats.weights import effective_sample_size

log = logging.getLogger("abcdist")

_LEAST_ESS, _ESS_PER_PARAMETER = 30, 5
_MOST_FITTED = 20_000  # particles, which bounds the time
_EDGE = 0.01  # of the particles have a lower density than the edge of the fit


def of_archive(location: Location, model: str | None, names: Sequence[str]) -> dict[str, Any]:
    try:
        record = read(location)
    except AbcdistError as error:
        raise InputError(f"names a run that cannot be read. {error}") from None
    return of_record(record, model, names)


def of_record(record: Record, model: str | None, names: Sequence[str]) -> dict[str, Any]:
    """The density of those parameters as strict JSON, with what is needed to check its use."""
    if record.status.state != "finished" or not record.populations:
        raise InputError(
            f"names a run that has not finished ({record.status.state}). Resume that one first."
        )
    sample = _sample(record, model, names)
    columns = [sample.names.index(name) for name in names]
    particles = _particles(record, sample, names)
    groups = [group for group in sample.prior.simplexes.groups if set(group) <= set(columns)]
    simplexes = Simplexes(tuple(tuple(map(columns.index, group)) for group in groups))
    ranges = [range_of(record, sample, column) for column in columns]
    constraints, constants = _constraints(record, sample, names)
    density = fitted_density(particles, names, ranges, simplexes, constraints)
    if not (earned := stored_verdict(record)["earned"]):
        log.warning("The run behind the prior of %s has not earned its answer.", listed(names))
    heights = density.log_height(particles.values.T)
    earlier = [one for one in _stated(record, sample)["priors"].values() if isinstance(one, dict)]
    return {
        **density.describe(),
        "digest": hashlib.sha256(particles.values.tobytes()).hexdigest(),
        "constraints": list(dict.fromkeys(one.text for one in constraints)),
        "constants": {name: repr(value) for name, value in constants.items()},
        "earned": earned,
        "data": [data_digest(record), *(each for one in earlier for each in one.get("data", ()))],
        "log_height_at_edge": float(weighted.quantiles(heights, particles.weights, [_EDGE])[0]),
    }


def _stated(record: Record, sample: Sample) -> Any:
    return record.definition.models[sample.model]


def _sample(record: Record, model: str | None, names: Sequence[str]) -> Sample:
    samples = {one.model: one for one in samples_of(record, pick_population(record))}
    if model is not None and model not in samples:
        raise InputError(
            f"names the model {model!r}, which that run lacks. {suggest(model, samples)}"
        )
    candidates = [samples[model]] if model else list(samples.values())
    known = list(dict.fromkeys(name for one in candidates for name in one.names))
    for name in names:
        if name not in known:
            raise InputError(f"names {name!r}, which that run did not fit. {suggest(name, known)}")
    having = [one for one in candidates if set(names) <= set(one.names)]
    if len(having) != 1:
        raise InputError(
            f"names a run in which {len(having) or 'none'} of the models have {listed(names)}. "
            f'Choose one, as in posterior("run.zarr", model="{(having or candidates)[0].model}").'
        )
    if having[0].ess < (least := _LEAST_ESS + _ESS_PER_PARAMETER * len(names)):
        raise InputError(
            f"names a run whose effective sample size is {having[0].ess:.0f}, where a fit takes "
            f"{least}. Resume that run with more particles."
        )
    return having[0]


def _particles(record: Record, sample: Sample, names: Sequence[str]) -> Particles:
    population = pick_population(record)
    columns = [record.definition.parameters.index(name) for name in names]
    values, weights = population.parameters[sample.rows][:, columns], sample.weights
    # A chain's correlated draws would be taken for fine detail, so they are thinned.
    stride = int(effective_sample_size(population.log_weights) / population.ess)
    if "spare_models" in population.extras:
        own = population.extras["spare_models"] == population.models[sample.rows[0]]
        if own.sum() > len(values):
            values = population.extras["spare_parameters"][own][:, columns]
            weights = np.ones(len(values))
    kept = slice(None, None, max(stride, -(-len(values) // _MOST_FITTED)))
    values, weights = values[kept], weights[kept]
    values, weights = values[weights > 0], weights[weights > 0]
    for name, column in zip(names, values.T, strict=True):
        if not np.ptp(column):
            raise InputError(
                f"names {name!r}, which is {column[0]:g} in all that run's particles. Put it "
                "under 'constants'."
            )
    return Particles(values, weights / weights.sum())


def _constraints(
    record: Record, sample: Sample, names: Sequence[str]
) -> tuple[list[Constraint], dict[str, float]]:
    """Those of the earlier run that involve no other parameters, and the constants in them."""
    keys, kept = _stated(record, sample), []
    earlier = [one for one in keys["priors"].values() if isinstance(one, dict)]
    texts = [
        *keys.get("constraints", ()),
        *(t for one in earlier for t in one.get("constraints", ())),
    ]
    inherited = {k: v for one in earlier for k, v in one.get("constants", {}).items()}
    scope = Scope(sample.names, inherited | stored_prior(keys).constants)
    for text in texts:
        parts = read_constraint(text, scope)
        if all(set(part.names) <= set(names) for part in parts):
            kept += parts
    return kept, scope.used_constants
