"""A PEtab problem in this package's terms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcdist.errors import InputError
from abcdist.models.experiments import Experiment, Study
from abcdist.models.measurements import Measurements
from abcdist.problem.petab.periods import Periods
from abcdist.problem.petab.reading import Source
from abcdist.problem.petab.tables import Row, Tables

ROW = "PEtab row"  # the row input by which a measurement finds its overrides


@dataclass(frozen=True)
class Statement:
    simulator: dict[str, Any]  # strict JSON, which `PEtab` reads
    model_keys: dict[str, Any]  # priors, constants and conditions
    improper: tuple[str, ...]  # estimated parameters that have neither a prior nor bounds
    nominal: dict[str, float]
    data: Measurements
    table: list[list[str]]  # the measurements' own
    places: list[int]  # for each of its rows, the index in ``data``


def statement_of(source: Source) -> Statement:
    tables, periods = source.tables, Periods(source.tables, source.model)
    data, order = _measurements(tables)
    measured = {name: tables.observables[name] for name in data.names or ()}
    estimated = {name: one for name, one in tables.parameters.items() if one.estimated}
    nominal = {
        name: one.nominal
        for name, one in tables.parameters.items()
        if one.nominal is not None and math.isfinite(one.nominal)
    }
    priors = {name: one.prior for name, one in estimated.items() if one.prior}
    constants = {name: value for name, value in nominal.items() if name not in priors}
    simulator = {
        "observables": {name: one.formula for name, one in measured.items()},
        "observe": {name: one.measured() for name, one in measured.items()},
        "events": periods.events,
        "initial": {
            target: name
            for name, target in tables.mapped.items()
            if name in tables.parameters and name != target
        },
        "overrides": [dict(tables.rows[index].overrides) for index in order],
        "spare": [*tables.parameters, *{n: 0 for c in periods.conditions.values() for n in c}],
    }
    keys = {
        "priors": priors,
        "constants": {**constants, **periods.constants},
        "conditions": periods.conditions,
    }
    improper = tuple(name for name in estimated if name not in priors)
    places = np.argsort(order).tolist()
    return Statement(simulator, keys, improper, nominal, data, source.measurement_table, places)


def _measurements(tables: Tables) -> tuple[Measurements, list[int]]:
    """In an order that does not depend on the files'; and the index of each one's row."""
    rows = tables.rows
    if not rows:
        raise InputError("has no measurements.")
    experiments = sorted({Experiment(row.experiment) for row in rows}, key=Experiment.order)
    numbers = {experiment.condition: number for number, experiment in enumerate(experiments)}
    observables = {name: k for k, name in enumerate(sorted({row.observable for row in rows}))}

    def rank(row: Row) -> tuple[Any, ...]:
        value = math.inf if math.isnan(row.value) else row.value
        return numbers[row.experiment], row.time, row.observable, value, repr(row.overrides)

    order = sorted(range(len(rows)), key=lambda index: rank(rows[index]))
    rows = [rows[index] for index in order]
    data = Measurements(
        np.array([row.value for row in rows], dtype=float),
        np.array([observables[row.observable] for row in rows]),
        tuple(observables),
        np.array([row.time for row in rows], dtype=float),
        study=Study(tuple(experiments), np.array([numbers[row.experiment] for row in rows])),
        row_inputs={ROW: np.arange(len(rows), dtype=float)},
    )
    return data, order
