"""Posterior predictive simulation: the one part of the analysis that runs the stored model."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcdist.analysis import weighted
from abcdist.analysis.checks.sampling import CAUSES
from abcdist.analysis.samples import living_sample, pick_population
from abcdist.analysis.wanted import NEW_CONDITION, wanted_for
from abcdist.archive.record import Record
from abcdist.arrays import Array, Floats
from abcdist.errors import InputError, SimulatorError, within
from abcdist.models.base import Outcome, Simulated
from abcdist.models.conditions import read_conditions
from abcdist.models.experiments import Experiment
from abcdist.models.measurements import Measurements
from abcdist.models.summarised import Summarised
from abcdist.problem.definition import problem_of
from abcdist.problem.model import Model, runner_of
from abcdist.stats.streams import derive, key_of

log = logging.getLogger("abcdist")

_STREAM = (0, 1)  # labels that no generation uses


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Equally weighted simulations from the posterior.

    A study's outputs are (draws, measurements), as its data are. If anything else was asked for,
    they are (draws, experiments, times, columns), without the second axis for a single experiment.
    """

    outputs: Floats  # (draws, times, columns), or (draws, *the data's shape); NaN if one failed
    times: Floats | None
    columns: tuple[str, ...] | None
    models: Array  # (draws,) the name of each one's model
    failed: Array  # (draws,) of bool
    _measurements: Measurements  # what each draw's outputs stand for

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        """Each has its ``condition`` and ``inputs``."""
        return self._measurements.experiments

    def table(self) -> dict[str, Array]:
        """The condition, inputs, time and observable of each of a draw's outputs, in C order."""
        return self._measurements.table()

    def quantiles(self, levels: float | Sequence[float] = (0.025, 0.5, 0.975)) -> Floats:
        """Of the simulations that did not fail, with the levels in place of the first axis."""
        return np.quantile(self.outputs[~self.failed], levels, axis=0)

    def __repr__(self) -> str:
        draws, *shape = self.outputs.shape
        return f"<Prediction: {draws:,} draws of shape {tuple(shape)}, {self.failed.sum()} failed>"


def predict(
    record: Record,
    times: Any,
    columns: Sequence[str] | None,
    condition: Any,
    inputs: Mapping[str, Any] | None,
    model: str | None,
    draws: int,
    seed: int,
) -> Prediction:
    population, definition = pick_population(record), record.definition
    rows, weights = np.arange(len(population)), population.weights
    if model is not None:
        sample = living_sample(record, model)
        rows, weights = sample.rows, sample.weights
    rows = rows[weighted.resample(weights, draws, np.random.default_rng(seed))]
    seeds = derive(key_of(seed, *_STREAM), np.arange(draws))
    models, data = problem_of(definition)[0].models, definition.data
    labels = [label for stated in models.values() for label in stated.conditions]
    takes_any = all(stated.simulator.columns() is None for stated in models.values())
    wanted = wanted_for(data, times, columns, condition, inputs, None if takes_any else labels)
    outputs, failed = np.empty((draws, wanted.size)), np.zeros(draws, dtype=bool)
    cause = ""
    for index, (name, stated) in enumerate(models.items()):
        own = np.flatnonzero(population.models[rows] == index)
        if not len(own):
            continue
        with within(f"models.{name}"):
            _check_can_give(stated, wanted, data)
            if isinstance(condition, Mapping):
                stated._conditions = read_conditions(
                    {**stated.conditions, NEW_CONDITION: condition}
                )
            runner = runner_of(stated, wanted)
        places = [definition.parameters.index(key) for key in stated.priors]
        ran = runner(np.ascontiguousarray(population.parameters[rows[own]][:, places]), seeds[own])
        outcomes = ran.outcomes if runner.compiled else _judged(ran, wanted)
        outputs[own], failed[own] = ran.outputs, outcomes != Outcome.OK
        cause = cause or _first_cause(outcomes, ran.messages)
    outputs[failed] = np.nan
    if failed.all():
        raise SimulatorError(f"All {draws:,} predictive simulations failed, the first with {cause}")
    if failed.any():
        log.warning("%d of %d predictions failed, the first with %s", failed.sum(), draws, cause)
    names = np.array(list(definition.models))[population.models[rows]]
    array = wanted.rectangle
    if wanted.study and np.isnan(wanted.values).all():
        grid, count = (
            None if data.times is None else wanted.experiment_times()[0],
            len(wanted.experiments),
        )
        shape = [draws, *[count] * (count > 1), *[-1] * (grid is not None), wanted.observable_count]
        return Prediction(outputs.reshape(shape), grid, wanted.names, names, failed, wanted)
    return Prediction(wanted.shaped(outputs), array.times, array.columns, names, failed, wanted)


def _check_can_give(model: Model, wanted: Measurements, data: Measurements) -> None:
    if wanted.study and isinstance(model.simulator, Summarised):
        raise InputError("was fitted through a summary, so it predicts only the data's summaries.")
    same = wanted.study or np.array_equal(np.asarray(wanted.times), np.asarray(data.times))
    if model.simulator.columns() is None and not (same and wanted.names == data.names):
        raise InputError(
            "is a function or a program, which chooses its own times and columns. Call predict() "
            "without them, or call your simulator yourself on to_pandas(draws=...)."
        )


def _judged(ran: Simulated, data: Measurements) -> Array:
    """As in a run, an output that is not finite where there is an observation is a failure."""
    known = ~np.isnan(data.values)
    finite = np.isfinite(ran.outputs[:, known]).all(axis=1)
    finite &= np.isfinite(ran.outputs).any(axis=1)
    return np.where(finite | (ran.outcomes != Outcome.OK), ran.outcomes, Outcome.NOT_FINITE)


def _first_cause(outcomes: Array, messages: Mapping[int, str]) -> str:
    rows = np.flatnonzero(outcomes > Outcome.DROPPED)
    if not len(rows):
        return ""
    message = messages.get(int(rows[0]), "").rstrip()
    return CAUSES[Outcome(outcomes[rows[0]])] + (f":\n{message}" if message else ".")
