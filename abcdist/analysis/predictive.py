"""Fresh simulations from the last population, on a fine grid of times, for the report's bands.

They are stored when a run ends, since reading an archive never runs its model. They are made only
for compiled models, where they cost next to nothing, and play no part in the inference.
"""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from abcdist.analysis.doses import (
    Conditions,
    courses_of,
    dose_curves,
    stated_conditions,
    suits_log_scale,
)
from abcdist.archive.record import Record
from abcdist.arrays import Array, Floats
from abcdist.models.base import Outcome
from abcdist.models.experiments import START, Experiment
from abcdist.models.language.dynamics import Dynamics
from abcdist.models.layouts import plain_layout
from abcdist.models.measurements import Measurements
from abcdist.problem.bound import BoundProblem
from abcdist.problem.model import runner_of
from abcdist.stats.streams import derive, key_of

_DRAWS, _TIMES = 200, 100  # enough for smooth 95% bands
_LEAST_TIMES = 25  # in each of many time courses, and doses along a curve
_MOST_VALUES = 2_000_000  # 16 MB in the archive


def predictive_sample(problem: BoundProblem, record: Record) -> dict[str, Array] | None:
    """As `Record.predictive` has it. None if it cannot be made, or is there already."""
    data = problem.data
    if not (record.populations and problem.compiled) or data.times is None:
        return None
    population = record.populations[-1]
    if record.predictive.get("population") == population.number:
        return None
    start = max(float(keys.get("start", 0)) for keys in record.definition.models.values())
    simulators = (model.simulator for model in problem.source.models.values())
    if any(isinstance(each, Dynamics) and each.reports_increases() for each in simulators):
        wanted = replace(data, limits=None)  # a finer grid has smaller increases
    elif data.study:
        wanted = _finer_study(data, start, stated_conditions(record.definition))
    else:
        wanted = data.at_times(_finer_times(data.times, start, _TIMES))
    draws = max(20, min(_DRAWS, _MOST_VALUES // wanted.size))
    drawn = np.searchsorted(np.cumsum(population.weights), (np.arange(draws) + 0.5) / draws)
    drawn = np.minimum(drawn, len(population) - 1)
    models = population.models[drawn]
    seeds = derive(key_of(problem.settings.seed, 0), np.arange(draws))
    outputs = np.full((draws, wanted.size), np.nan)
    for index, model in enumerate(problem.models):
        if len(rows := np.flatnonzero(models == index)):
            theta = population.parameters[np.ix_(drawn[rows], model.columns)]
            ran = runner_of(problem.source.models[model.name], wanted)(theta, seeds[rows])
            outputs[rows] = np.where(ran.outcomes[:, None] == Outcome.OK, ran.outputs, np.nan)
    arrays = {"population": np.array(population.number), "models": models}
    if wanted.shape is None:
        arrays["layout"] = np.frombuffer(json.dumps(plain_layout(wanted)).encode(), np.uint8)
    else:
        arrays["times"] = np.asarray(wanted.rectangle.times)
    return arrays | {"outputs": wanted.shaped(outputs)}


def _finer_times(measured: Floats, start: float, count: int) -> Floats:
    distinct = np.unique(measured)
    last = distinct[distinct < np.inf].max(initial=start)
    times = np.linspace(min(start, distinct[0]), last, count if last > start else 1)
    return np.union1d(times, distinct if len(distinct) <= _TIMES else distinct[distinct == np.inf])


def _finer_study(data: Measurements, start: float, conditions: Conditions) -> Measurements:
    """More times in each time course, and more doses along each curve whose dose is an input."""
    assert data.times is not None and data.names
    courses, times = courses_of(data), defaultdict[Experiment, dict[str, Any]](dict)
    count = max(_LEAST_TIMES, min(_TIMES, _MOST_VALUES // (_DRAWS * len(courses))))
    for course in courses:
        own = np.unique(data.times[course.indices])
        if course.time is None:
            begins = conditions.get(course.experiment.condition, {}).get(START, start)
            own = _finer_times(own, begins, count)
        times[course.experiment][course.observable] = own
    for curve in dose_curves(courses, conditions):
        first, positive = curve.courses[0], curve.doses[curve.doses > 0]
        if curve.name not in (inputs := dict(first.experiment.inputs)):
            continue
        doses = np.linspace(curve.doses[0], curve.doses[-1], _LEAST_TIMES)
        if suits_log_scale(curve.doses):
            doses = np.geomspace(positive[0], positive[-1], _LEAST_TIMES)
        for dose in doses[1:-1].tolist():
            between = replace(first.experiment, inputs=tuple((inputs | {curve.name: dose}).items()))
            times[between].setdefault(first.observable, np.array([first.time]))
    return data.in_experiments(times, data.names)
