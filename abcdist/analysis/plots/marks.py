"""Bands of simulations and points of data, on axes that others lay out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from abcdist.analysis import weighted
from abcdist.analysis.bands import PredictiveDraws
from abcdist.analysis.plots import style
from abcdist.arrays import Floats, Integers
from abcdist.models.measurements import Measurements

_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_DENSE = 500  # more marks than this are drawn as an image


def finite_outputs(simulations: PredictiveDraws, indices: Integers) -> Floats:
    outputs = simulations.outputs.take(indices, axis=1)
    return np.where(np.isfinite(outputs), outputs, np.nan)


def levels(simulations: PredictiveDraws, indices: Integers) -> Floats:
    return weighted.quantiles(finite_outputs(simulations, indices), simulations.weights, _LEVELS)


def time_course(
    axes: Axes,
    data: Measurements,
    in_data: Integers,
    simulations: PredictiveDraws,
    in_simulations: Integers,
) -> None:
    assert data.times is not None and simulations.measurements.times is not None
    simulated, times = simulations.measurements.times[in_simulations], data.times[in_data]
    own, steady = levels(simulations, in_simulations), simulated == np.inf
    if not steady.all():
        band(axes, simulated[~steady], own[:, ~steady])
    axes.set_xlabel("time")
    if steady.any() or (times == np.inf).any():
        times = np.minimum(times, _steady_state(axes, np.append(times, simulated), own[:, steady]))
    points(axes, times, data, in_data)


def band(axes: Axes, places: Floats, levels: Floats) -> None:
    low, lower, median, upper, high = levels
    if np.ptp(places) == 0:
        axes.vlines(places, low, high, style.BLUE, alpha=0.3, linewidth=8)
    axes.fill_between(places, low, high, color=style.BLUE, alpha=0.2, linewidth=0, label="95%")
    axes.fill_between(places, lower, upper, color=style.BLUE, alpha=0.35, linewidth=0, label="50%")
    axes.plot(places, median, color=style.BLUE, linewidth=1.2, label="median")


def intervals(axes: Axes, places: Floats, levels: Floats, width: float) -> None:
    for low, high, alpha, label in ((0, 4, 0.25, "95%"), (1, 3, 0.5, "50%")):
        axes.vlines(
            places, levels[low], levels[high], style.BLUE, alpha=alpha, lw=width, label=label,
            rasterized=len(places) > _DENSE,
        )  # fmt: skip


def points(
    axes: Axes, places: Floats, data: Measurements, indices: Integers, size: float | None = None
) -> None:
    """A censored value is a triangle at its limit, which points to where it lies."""
    values, limits = data.values[indices], data.limits and data.limits.take(indices)
    sides = (values >= limits.ceilings) * 1 - (values <= limits.floors) if limits else 0 * values
    kinds = ((0, "o", "data"), (-1, "v", "below limit"), (1, "^", "above limit"))
    for side, marker, label in kinds:
        if (own := (sides == side) & np.isfinite(values)).any():
            axes.plot(
                places[own], values[own], marker, color=style.INK, label=label, zorder=3,
                markersize=size or (4 if len(values) < 60 else 2),
                markerfacecolor="white" if side else style.INK, rasterized=len(values) > _DENSE,
            )  # fmt: skip


def legend(figure: FigureBase, drawn: Sequence[Axes]) -> None:
    pairs = (zip(*reversed(axes.get_legend_handles_labels()), strict=True) for axes in drawn)
    handles = {name: handle for own in pairs for name, handle in own}
    style.legend_below(figure, list(handles.values()), list(handles))


def _steady_state(axes: Axes, times: Floats, levels: Floats) -> float:
    """Draw the intervals at time ``inf`` beyond the last finite time, and say where."""
    finite = times[times < np.inf] if times.min() < np.inf else np.zeros(1)
    place = float(finite.max() + 0.2 * (np.ptp(finite) or 1))
    for low, high, alpha, label in ((0, 4, 0.25, "steady, 95%"), (1, 3, 0.5, "steady, 50%")):
        ends = levels[low, :1], levels[high, :1]
        axes.vlines([place][: levels.size], *ends, style.BLUE, alpha=alpha, lw=8, label=label)
    ticks = [tick for tick in axes.get_xticks() if finite.min() <= tick <= finite.max()]
    axes.set_xticks([*ticks, place], [*(f"{tick:g}" for tick in ticks), "∞"])
    return place
