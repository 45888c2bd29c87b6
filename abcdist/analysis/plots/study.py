"""Simulations over the data of a study.

Time courses get a panel each, or a small cell on a sheet when they are many. Experiments that were
measured at one time form dose-response curves where they can, and otherwise stand side by side.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from abcdist.analysis.bands import PredictiveDraws
from abcdist.analysis.doses import (
    Conditions,
    Course,
    DoseCurve,
    courses_of,
    dose_curves,
    suits_log_scale,
)
from abcdist.analysis.plots import marks, style
from abcdist.arrays import Floats, Integers
from abcdist.models.measurements import Measurements

_MOST_PANELS = 12  # more go on sheets
_SHEET_COLUMNS, _SHEET_ROWS = 5, 5
_SIDE_BY_SIDE = 14  # experiments in one panel


@dataclass(frozen=True)
class _Plot:
    observable: str
    title: str
    draw: Callable[[Axes], None]


def panels(
    data: Measurements, simulations: PredictiveDraws, conditions: Conditions
) -> list[style.Panel]:
    plots = _Study(data, simulations).plots(conditions)
    if len(plots) <= _MOST_PANELS:
        return [
            style.Panel(
                f"Simulated and observed {plot.observable}: {plot.title}",
                functools.partial(_draw_one, plot),
            )
            for plot in plots
        ]
    count = math.ceil(len(plots) / math.ceil(len(plots) / (_SHEET_COLUMNS * _SHEET_ROWS)))
    count = math.ceil(count / _SHEET_COLUMNS) * _SHEET_COLUMNS
    return [_sheet(plots[first : first + count]) for first in range(0, len(plots), count)]


def _draw_one(plot: _Plot, figure: FigureBase) -> None:
    axes = figure.subplots()
    axes.set_title(style.label(plot.title or plot.observable, 40))
    axes.set_ylabel(style.label(plot.observable) if plot.title else "")
    plot.draw(axes)
    marks.legend(figure, [axes])


def _sheet(plots: Sequence[_Plot]) -> style.Panel:
    rows = math.ceil(len(plots) / _SHEET_COLUMNS)

    def draw(figure: FigureBase) -> None:
        cells = figure.add_gridspec(rows, _SHEET_COLUMNS)
        drawn = [figure.add_subplot(cells[place]) for place in range(len(plots))]
        for axes, plot in zip(drawn, plots, strict=True):
            style.linear_axis(axes, "x", 3)
            style.linear_axis(axes, "y", 3)
            plot.draw(axes)
            title = "\n".join(style.label(text, 28) for text in (plot.observable, plot.title))
            axes.set_title(title.strip(), fontsize=8, fontweight="normal")
            axes.set_xlabel(axes.get_xlabel(), fontsize=8, labelpad=1)
        marks.legend(figure, drawn)

    names = ", ".join(dict.fromkeys(plot.observable for plot in plots))
    words = f"Simulated and observed {names}, from {plots[0].title} to {plots[-1].title}"
    return style.Panel(words, draw, (2.2 * _SHEET_COLUMNS, 1.85 * rows + 0.4))


class _Study:
    def __init__(self, data: Measurements, simulations: PredictiveDraws) -> None:
        self._data, self._simulations = data, simulations
        self._observed = {(c.observable, c.experiment): c.indices for c in courses_of(data)}
        experiments = simulations.measurements.experiments
        self._labels_suffice = len({one.condition for one in experiments}) == len(experiments) > 3

    def plots(self, conditions: Conditions) -> list[_Plot]:
        courses = courses_of(self._simulations.measurements)
        curves = dose_curves(courses, conditions)
        plots = [
            _Plot(one.observable, self._name(one), functools.partial(self._course, one))
            for one in courses
            if one.time is None
        ]
        for curve in curves:
            first = curve.courses[0]
            inputs = [f"{n} = {x:.4g}" for n, x in first.experiment.inputs if n != curve.name]
            labels = {one.experiment.condition for one in curve.courses}
            label = first.experiment.condition + ("" if len(labels) == 1 else ", …")
            title = ", ".join(filter(None, [_when(first), label, *inputs]))
            plots.append(_Plot(first.observable, title, functools.partial(self._curve, curve)))
        joined, alone = {one for curve in curves for one in curve.courses}, defaultdict(list)
        for one in courses:
            if one.time is not None and one not in joined:
                alone[one.observable, _when(one)].append(one)
        for (observable, title), own in alone.items():
            for first_place in range(0, len(own), _SIDE_BY_SIDE):
                some = own[first_place : first_place + _SIDE_BY_SIDE]
                plots.append(_Plot(observable, title, functools.partial(self._side_by_side, some)))
        names = list(self._simulations.measurements.names or ())
        return sorted(plots, key=lambda plot: names.index(plot.observable))

    def _name(self, course: Course) -> str:
        """Where each of many labels has one experiment, its inputs would only crowd it."""
        return course.experiment.condition if self._labels_suffice else str(course.experiment)

    def _measured(self, course: Course) -> Integers:
        indices = self._observed.get((course.observable, course.experiment), course.indices[:0])
        if course.time is None or self._data.times is None:
            return indices
        return indices[self._data.times[indices] == course.time]

    def _course(self, course: Course, axes: Axes) -> None:
        marks.time_course(
            axes, self._data, self._measured(course), self._simulations, course.indices
        )

    def _points(self, courses: Sequence[Course], places: Floats, axes: Axes) -> Floats:
        """Draw each one's data at its place. Gives the levels of its simulations."""
        own = [self._measured(course) for course in courses]
        marks.points(axes, places.repeat(list(map(len, own))), self._data, np.concatenate(own))
        return marks.levels(self._simulations, np.array([one.indices[0] for one in courses]))

    def _curve(self, curve: DoseCurve, axes: Axes) -> None:
        marks.band(axes, curve.doses, self._points(curve.courses, curve.doses, axes))
        measured = curve.doses[[len(self._measured(course)) > 0 for course in curve.courses]]
        if suits_log_scale(measured if len(measured) > 2 else curve.doses):
            style.dose_axis(axes, curve.doses)
        axes.set_xlabel(style.label(curve.name))

    def _side_by_side(self, courses: Sequence[Course], axes: Axes) -> None:
        places = np.arange(len(courses), dtype=float)
        marks.intervals(axes, places, self._points(courses, places, axes), width=7)
        labels = [style.label(self._name(course), 16) for course in courses]
        slanted = sum(map(len, labels)) > 24
        axes.set_xticks(places, labels, rotation=40 * slanted, ha="right" if slanted else "center")
        axes.set_xlim(-0.5, len(courses) - 0.5)


def _when(course: Course) -> str:
    if course.time is None or math.isnan(course.time):
        return ""
    return "steady state" if course.time == math.inf else f"time {course.time:g}"
