"""Simulations over the data."""

from __future__ import annotations

import functools

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from abcdist.analysis import weighted
from abcdist.analysis.bands import Simulations
from abcdist.analysis.plots import style
from abcdist.arrays import Floats
from abcdist.problem.data import Data

_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_FEW = 4  # so few values may be unlike in kind, so each gets its own axis


def panels(data: Data, simulations: Simulations) -> list[style.Panel]:
    """One for each series, or for each value where there are only a few."""
    if data.times is not None:
        width = data.values.size // len(data.times)
    elif data.columns:
        width = len(data.columns)
    else:
        width = data.values.size if data.values.size <= _FEW else 1
    names = data.columns or [f"value {k + 1}" if width > 1 else "data" for k in range(width)]
    observed = data.values.reshape(-1, width)
    outputs = simulations.outputs.reshape(len(simulations.weights), -1, width)
    return [
        style.Panel(
            f"Simulated and observed {name}",
            functools.partial(_draw, name, data, observed[:, k], simulations, outputs[:, :, k]),
        )
        for k, name in enumerate(names)
    ]


def _draw(
    name: str,
    data: Data,
    observed: Floats,
    simulations: Simulations,
    outputs: Floats,
    figure: FigureBase,
) -> None:
    axes = figure.subplots()
    axes.set_title(style.label(name))
    outputs = np.where(np.isfinite(outputs), outputs, np.nan)
    levels = weighted.quantiles(outputs, simulations.weights, _LEVELS)
    if data.times is not None and simulations.times is not None:
        _band(axes, simulations.times, levels)
        size = 4 if len(observed) < 60 else 2
        if np.isfinite(observed).any():
            axes.plot(data.times, observed, "o", color=style.INK, markersize=size, label="data")
    elif len(observed) == 1:
        _single(axes, outputs[:, 0], simulations.weights, observed[0])
    else:
        _intervals(axes, levels, observed)
    style.legend_below(figure, *axes.get_legend_handles_labels())


def _band(axes: Axes, times: Floats, levels: Floats) -> None:
    low, lower, median, upper, high = levels
    if np.ptp(times) == 0:
        axes.vlines(times, low, high, style.BLUE, alpha=0.3, linewidth=8)
    axes.fill_between(times, low, high, color=style.BLUE, alpha=0.2, linewidth=0, label="95%")
    if np.ptp(times) == 0:
        axes.vlines(times, low, high, style.BLUE, alpha=0.3, linewidth=8)
    axes.fill_between(times, lower, upper, color=style.BLUE, alpha=0.35, linewidth=0, label="50%")
    axes.plot(times, median, color=style.BLUE, linewidth=1.2, label="median")
    axes.set_xlabel("time")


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
    style.parameter_axis(axes, "x", None)


def _intervals(axes: Axes, levels: Floats, observed: Floats) -> None:
    low, lower, _, upper, high = levels
    places, width = np.arange(len(observed)) + 1, float(np.clip(120 / len(observed), 0.5, 7))
    dense = len(observed) > 500
    axes.vlines(places, low, high, style.BLUE, alpha=0.25, lw=width, label="95%", rasterized=dense)
    axes.vlines(
        places, lower, upper, style.BLUE, alpha=0.5, lw=width, label="50%", rasterized=dense
    )
    size = min(4, width + 1)
    axes.plot(places, observed, "o", color=style.INK, ms=size, label="data", rasterized=dense)
    axes.set_xlabel("position in the data")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
