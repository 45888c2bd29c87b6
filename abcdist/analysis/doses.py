"""Finding a study's dose-response curves: experiments at one time that differ in one number."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.models.experiments import Experiment, labels_like
from abcdist.models.measurements import Measurements
from abcdist.problem.definition import Definition

_LEAST_DOSES = 3
_LOG_RANGE = 20  # doses that span more than this factor are spaced on a log scale

Conditions = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Course:
    """The measurements of one observable in one experiment."""

    observable: str
    experiment: Experiment
    indices: Integers
    time: float | None  # if they have only one. NaN if they have none


@dataclass(frozen=True, eq=False)
class DoseCurve:
    name: str  # of what varies
    doses: Floats  # rising
    courses: tuple[Course, ...]


def courses_of(data: Measurements) -> list[Course]:
    """By observable, and then by experiment."""
    courses = []
    for name, indices in zip(data.names or ("data",), data.series(), strict=True):
        numbers = data.experiment_numbers[indices]
        for own in np.split(indices, np.flatnonzero(np.diff(numbers)) + 1) if len(indices) else ():
            times = np.array([np.nan]) if data.times is None else np.unique(data.times[own])
            experiment = data.experiments[data.experiment_numbers[own[0]]]
            courses.append(Course(name, experiment, own, None if times[1:].size else times[0]))
    return courses


def stated_conditions(definition: Definition) -> Conditions:
    """Those of the first model that has any."""
    return next(filter(None, (keys.get("conditions") for keys in definition.models.values())), {})


def dose_curves(courses: list[Course], conditions: Conditions) -> list[DoseCurve]:
    """A dose is an input, or a number that conditions set. The one that joins most comes first."""
    left = {course: _settings(course, conditions) for course in courses if course.time is not None}
    curves: list[DoseCurve] = []
    while True:
        numeric = (n for own in left.values() for n, v in own.items() if isinstance(v, int | float))
        found = [_curves_along(name, left) for name in dict.fromkeys(numeric)]
        best = max(found, key=lambda own: sum(len(curve.courses) for curve in own), default=[])
        if not best:
            return curves
        curves += best
        for course in (course for curve in best for course in curve.courses):
            del left[course]


def suits_log_scale(doses: Floats) -> bool:
    """A dose of 0 may be among them."""
    positive = doses[doses > 0]
    if doses.min() < 0 or len(positive) < _LEAST_DOSES:
        return False
    return bool(positive.max() > _LOG_RANGE * positive.min() and np.median(doses) < doses.max() / 4)


def _settings(course: Course, conditions: Conditions) -> dict[str, Any]:
    found = labels_like(course.experiment.condition, conditions)
    return {**(conditions[found[0]] if found else {}), **dict(course.experiment.inputs)}


def _curves_along(name: str, courses: Mapping[Course, Mapping[str, Any]]) -> list[DoseCurve]:
    groups = defaultdict(list)
    for course, own in courses.items():
        if isinstance(dose := own.get(name), int | float) and np.isfinite(dose):
            label = course.experiment.condition if name in dict(course.experiment.inputs) else ""
            others = repr(sorted((key, value) for key, value in own.items() if key != name))
            groups[course.observable, repr(course.time), label, others].append((dose, course))
    curves = []
    for group in groups.values():
        if len({dose for dose, _ in group}) >= _LEAST_DOSES:
            doses, own_courses = zip(*sorted(group, key=lambda pair: pair[0]), strict=True)
            curves.append(DoseCurve(name, np.array(doses, dtype=float), own_courses))
    return curves
