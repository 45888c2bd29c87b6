"""One model's share of a population, with that model's prior."""

from __future__ import annotations

import operator
from dataclasses import dataclass

import numpy as np

from abcdist.archive.record import Record
from abcdist.arrays import Floats, Integers
from abcdist.errors import InputError, suggest
from abcdist.inference.population import Population
from abcdist.inference.targets.base import Target
from abcdist.inference.variants import Method, method_named, target_named
from abcdist.problem.joint.stated import stored_prior
from abcdist.problem.prior import Prior
from abcdist.stats.distributions import Distribution
from abcdist.stats.weights import effective_sample_size, normalised


@dataclass(frozen=True)
class Sample:
    """The particles of one model, weighted within it. There may be none."""

    model: str
    prior: Prior
    rows: Integers  # their places in the population
    values: Floats  # (particles, names)
    weights: Floats
    ess: float
    probability: float

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> tuple[str, ...]:
        return self.prior.names

    @property
    def coordinates(self) -> Floats:
        """The values, with logarithms taken where the prior is on a log scale."""
        coordinates = self.values.copy()
        coordinates[:, self.prior.log_scale] = np.log(coordinates[:, self.prior.log_scale])
        return coordinates


def sample_of(record: Record, population: Population, model: str) -> Sample:
    definition = record.definition
    prior = stored_prior(definition.models[model]).prior
    rows = np.flatnonzero(population.models == list(definition.models).index(model))
    columns = [definition.parameters.index(name) for name in prior.names]
    log_weights = population.log_weights[rows]
    whole = len(rows) == len(population)
    # A Markov chain's draws are correlated, so its ESS is less than its weights alone would give.
    independence = population.ess / effective_sample_size(population.log_weights)
    return Sample(
        model=model,
        prior=prior,
        rows=rows,
        values=population.parameters[rows][:, columns],
        weights=normalised(log_weights),
        ess=effective_sample_size(log_weights) * independence,
        probability=1.0 if whole else float(population.weights[rows].sum()),
    )


def samples_of(record: Record, population: Population) -> list[Sample]:
    return [sample_of(record, population, model) for model in record.definition.models]


def pick_population(record: Record, number: int | None = None) -> Population:
    """The population with that number, counting from 1; by default the last."""
    count = len(record.populations)
    if not count:
        status = record.status
        why = f"{status.state}: {status.reason}" if status.reason else status.state
        raise InputError(f"This run has no finished population yet ({why}).")
    if number is None:
        return record.populations[-1]
    if not 1 <= whole_number(number, "population") <= count:
        raise InputError(f"is {number}, but this run has populations 1 to {count}.", "population")
    return record.populations[number - 1]


def pick_sample(record: Record, model: str | None = None, number: int | None = None) -> Sample:
    """That model's particles; by default those of the most probable model."""
    population = pick_population(record, number)
    if model is None:
        return max(samples_of(record, population), key=lambda sample: sample.probability)
    if model not in (known := record.definition.models):
        raise InputError(f"{model!r} is not one of this run's. {suggest(model, known)}", "model")
    return sample_of(record, population, model)


def living_sample(record: Record, model: str | None = None, number: int | None = None) -> Sample:
    """As `pick_sample`, for uses that need particles."""
    sample = pick_sample(record, model, number)
    if not len(sample):
        raise InputError(
            f"{sample.model!r} has no particles in population "
            f"{pick_population(record, number).number}. Choose another model or population.",
            "model",
        )
    return sample


def whole_number(value: int, place: str, least: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"must be a whole number, not {value!r}.", place) from None
    if least is not None and number < least:
        raise InputError(f"must be at least {least}, not {number}.", place)
    return number


def prior_points(prior: Distribution, count: int = 2000) -> Floats:
    """Equally weighted points, in order, that stand for the prior without Monte Carlo error."""
    return np.asarray(prior.quantile((np.arange(count) + 0.5) / count), dtype=float)


def method_of(record: Record) -> Method:
    return method_named(record.definition.settings.get("method", "smc"))


def target_of(record: Record) -> Target:
    settings = record.definition.settings
    return target_named(settings.get("distance", "euclidean"), settings.get("choice"))


def chose_tolerance(record: Record) -> bool:
    """Whether it is an ABC run whose last tolerance was left to the schedule or to a budget."""
    asked = {"target", "tolerances"} & record.definition.settings.keys()
    return not (asked or target_of(record).exact)


def default_seed(record: Record) -> int:
    """The run's own seed, so that whatever is drawn from a result can be drawn again."""
    return int(record.definition.settings["seed"])
