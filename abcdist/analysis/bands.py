"""Simulations to set beside the data, from what the archive holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.population import normalised
from abcdist.inference.record import Record


@dataclass(frozen=True)
class Simulations:
    outputs: Floats  # (simulations, *shape), where shape is the data's but for its times
    weights: Floats
    times: Floats | None
    fresh: bool  # simulated anew from the posterior, and so not chosen for being near the data


def stored_simulations(record: Record, model: str | None = None) -> Simulations | None:
    """One model's or every model's. Fresh ones if the run saved any, else the accepted ones."""
    population, data, saved = record.populations[-1], record.definition.data, record.predictive
    names = list(record.definition.models)
    wanted = range(len(names)) if model is None else [names.index(model)]
    if saved and np.ravel(saved["population"])[0] == population.number:
        usable = np.isin(saved["models"], wanted) & np.isfinite(saved["outputs"]).all(axis=(1, 2))
        if count := usable.sum():
            return Simulations(
                saved["outputs"][usable], np.ones(count) / count, saved["times"], True
            )
    rows = np.flatnonzero(np.isin(population.models[: len(population.outputs)], wanted))
    if not len(rows):
        return None
    outputs = population.outputs[rows].reshape(-1, *data.values.shape)
    return Simulations(outputs, normalised(population.log_weights[rows]), data.times, False)
