"""Simulations over the data."""

from __future__ import annotations

import functools

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from abcdist.analysis.bands import PredictiveDraws
from abcdist.analysis.doses import stated_conditions
from abcdist.analysis.plots import marks, study, style
from abcdist.arrays import Floats, Integers
from abcdist.models.measurements import Measurements
from abcdist.problem.definition import Definition

_FEW = 4  # up to this many values are often different statistics, so each gets its own axis


def panels(definition: Definition, simulations: PredictiveDraws) -> list[style.Panel]:
    """One for each series, or for each value where there are only a few."""
    data = definition.data
    if simulations.measurements.study:
        return study.panels(data, simulations, stated_conditions(definition))
    observed = dict(_series(data))
    nothing = np.empty(0, dtype=np.int64)  # a prediction may be of what was never observed
    return [
        style.Panel(
            f"Simulated and observed {name}",
            functools.partial(_draw, name, data, observed.get(name, nothing), simulations, indices),
        )
        for name, indices in _series(simulations.measurements)
    ]


def _series(measurements: Measurements) -> list[tuple[str, Integers]]:
    series = measurements.series()
    if measurements.names:
        return list(zip(measurements.names, series, strict=True))
    if measurements.times is None and measurements.size <= _FEW:
        series = list(np.arange(measurements.size)[:, None])
    if len(series) == 1:
        return [("data", series[0])]
    return [(f"value {number}", indices) for number, indices in enumerate(series, 1)]


def _draw(
    name: str,
    data: Measurements,
    in_data: Integers,
    simulations: PredictiveDraws,
    in_simulations: Integers,
    figure: FigureBase,
) -> None:
    axes = figure.subplots()
    axes.set_title(style.label(name))
    observed = data.values[in_data]
    if data.times is not None and simulations.measurements.times is not None:
        marks.time_course(axes, data, in_data, simulations, in_simulations)
    elif len(observed) == 1:
        outputs = marks.finite_outputs(simulations, in_simulations)
        _single(axes, outputs[:, 0], simulations.weights, observed[0])
    else:
        places, width = (
            np.arange(1, len(observed) + 1, dtype=float),
            float(np.clip(120 / len(observed), 0.5, 7)),
        )
        marks.intervals(axes, places, marks.levels(simulations, in_simulations), width)
        marks.points(axes, places, data, in_data, min(4, width + 1))
        axes.set_xlabel("position in the data")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    marks.legend(figure, [axes])


def _single(axes: Axes, outputs: Floats, weights: Floats, observed: float) -> None:
    known = ~np.isnan(outputs)
    values = outputs[known]
    if len(values) and np.ptp(values) > 1e-12 * np.abs(values).max():
        shares, edges = np.histogram(values, 25, weights=weights[known])
        axes.stairs(shares, edges, fill=True, color=style.BLUE, alpha=0.35, label="simulated")
    else:
        axes.vlines(values[:1], 0, 1, style.BLUE, alpha=0.35, linewidth=12, label="simulated")
    axes.axvline(observed, color=style.INK, label="data")
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    style.linear_axis(axes, "x")
