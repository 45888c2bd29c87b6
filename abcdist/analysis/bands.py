"""Simulations to set beside the data, from what the archive holds."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from abcdist.archive.record import Record
from abcdist.arrays import Floats
from abcdist.errors import InputError
from abcdist.models.layouts import layout_from
from abcdist.models.measurements import Measurements
from abcdist.stats.weights import normalised

if TYPE_CHECKING:
    from abcdist.analysis.prediction import Prediction

_LEAST_FRESH = 20  # with fewer, as an improbable model has, the accepted simulations are used


@dataclass(frozen=True)
class PredictiveDraws:
    outputs: Floats  # (simulations, measurements)
    weights: Floats
    measurements: Measurements  # what the outputs stand for
    fresh: bool  # simulated anew from the posterior, and so not chosen for being near the data


def stored_simulations(record: Record, model: str | None = None) -> PredictiveDraws | None:
    """One model's or every model's. Fresh ones if the run saved any, else the accepted ones."""
    population, data, saved = record.populations[-1], record.definition.data, record.predictive
    names = list(record.definition.models)
    wanted = range(len(names)) if model is None else [names.index(model)]
    if saved and np.ravel(saved["population"])[0] == population.number:
        ran = np.isfinite(saved["outputs"]).reshape(len(saved["models"]), -1).any(axis=1)
        usable = np.isin(saved["models"], wanted) & ran
        if usable.sum() >= _LEAST_FRESH and "layout" in saved:
            layout = layout_from(json.loads(saved["layout"].tobytes()))
            return _fresh(saved["outputs"][usable], layout)
        if usable.sum() >= _LEAST_FRESH:
            return _fresh(saved["outputs"][usable], data.at_times(saved["times"]))
    rows = np.flatnonzero(np.isin(population.models[: len(population.outputs)], wanted))
    if not len(rows):
        return None
    weights = normalised(population.log_weights[rows])
    return PredictiveDraws(population.outputs[rows], weights, data, fresh=False)


def predicted(prediction: Prediction, model: str | None) -> PredictiveDraws:
    """The simulations of a prediction that did not fail."""
    usable = ~prediction.failed & (True if model is None else prediction.models == model)
    if not usable.any():
        raise InputError(f"has no draws of {model!r}. Use predict(model=...).", "prediction")
    return _fresh(prediction.outputs[usable], prediction._measurements)


def _fresh(outputs: Floats, measurements: Measurements) -> PredictiveDraws:
    count = len(outputs)
    return PredictiveDraws(
        outputs.reshape(count, -1), np.ones(count) / count, measurements, fresh=True
    )
