"""What the plots share: colours, axes, and panels that can stand alone or in a grid."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from abcdist.analysis.text import printable
from abcdist.arrays import Floats
from abcdist.problem.prior import Prior

# Okabe and Ito's colours, which stay apart under each common kind of colour blindness.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000")
MARKERS = "os^DvPX*"
BLUE, INK, GREY = COLOURS[0], "#22272e", "#8a929c"

WIDE = 8  # inches: a panel that is wider has a row to itself

_STYLE: Any = {
    "font.size": 9,
    "text.usetex": False,
    "text.parse_math": True,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 6),
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 1.5,
    "legend.columnspacing": 1.0,
    "lines.markersize": 4,
}


class _Figure(Figure):
    """A figure that renders itself in a notebook, since it is not registered with pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@dataclass(frozen=True)
class Panel:
    """One small plot. The report lays panels out with the page, so that they fit a phone."""

    description: str
    draw: Callable[[FigureBase], object]
    size: tuple[float, float] = (3.6, 2.7)  # inches


def arrange(panels: Sequence[Panel]) -> Figure:
    columns = len(panels) if len(panels) <= 3 else min(math.ceil(math.sqrt(len(panels))), 4)
    width, height = np.max([panel.size for panel in panels], axis=0)
    columns = 1 if width > WIDE else columns
    rows = math.ceil(len(panels) / columns)
    with mpl.rc_context(_STYLE):
        figure = _Figure(figsize=(columns * width, rows * height), layout="constrained")
        if len(panels) == 1:
            panels[0].draw(figure)
            return figure
        cells = figure.add_gridspec(rows, columns)
        for place, panel in enumerate(panels):
            panel.draw(figure.add_subfigure(cells[place]))
    return figure


def label(name: str, longest: int = 30) -> str:
    """A user's name as plain text: matplotlib reads what is between dollar signs as TeX."""
    name = printable(name)
    if len(name) > longest:
        name = name[: longest - 1 - longest // 3] + "…" + name[-(longest // 3) :]
    return name.replace("$", r"\$")


def population_colours(count: int) -> list[Any]:
    """From light to dark, so that their order shows without any sense of colour."""
    return list(mpl.colormaps["viridis"](np.linspace(0.05, 0.9, count)[::-1]))


def line_style(place: int) -> dict[str, Any]:
    return {"color": COLOURS[place % len(COLOURS)], "marker": MARKERS[place % len(MARKERS)]}


def legend_below(figure: FigureBase, handles: list[Any], names: list[str]) -> None:
    room = max(1, int(52 / (sum(map(len, names)) / len(names) + 6)))  # entries in a row
    columns = math.ceil(len(names) / math.ceil(len(names) / room))
    figure.legend(handles, names, loc="outside lower center", ncols=columns)


def population_axis(axes: Axes, count: int) -> None:
    axes.set(xlabel="population", xlim=(0.5, count + 0.5))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))


def parameter_axis(axes: Axes, side: str, prior: Prior, column: int, ticks: int = 5) -> None:
    """Give side "x" or "y" the scale and ticks that suit a parameter."""
    if prior.log_scale[column]:
        log_axis(axes, side, ticks)
    else:
        linear_axis(axes, side, ticks, whole=bool(prior.discrete[column]))


def linear_axis(axes: Axes, side: str, ticks: int = 5, *, whole: bool = False) -> None:
    locator = ticker.MaxNLocator(
        ticks, integer=whole, min_n_ticks=2 - whole, steps=[1, 2, 2.5, 5, 10]
    )
    getattr(axes, f"{side}axis").set_major_locator(locator)


def log_axis(axes: Axes, side: str, ticks: int = 5) -> None:
    axes.set(**{f"{side}scale": "log"})
    axis = getattr(axes, f"{side}axis")
    axis.set_major_locator(_LogTicks(ticks))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:.6g}"))


def dose_axis(axes: Axes, doses: Floats) -> None:
    """A log scale, with room for a dose of 0 at its left."""
    log_axis(axes, "x", 4)
    if doses.min() == 0:
        least, most = doses[doses > 0].min(), doses.max()
        ticks = [tick for tick in axes.get_xticks() if least * 0.999 <= tick <= most * 1.001]
        axes.set_xscale("symlog", linthresh=least, linscale=0.15 * math.log10(most / least))
        axes.set_xticks([0, *ticks], [f"{tick:g}" for tick in (0, *ticks)])
        axes.set_xlim(-0.3 * least, most * (most / least) ** 0.05)


class _LogTicks(ticker.Locator):
    """A few round numbers on a log axis, whether it spans twenty decades or a part of one."""

    def __init__(self, ticks: int) -> None:
        self._ticks = ticks

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        if high < 6 * low:
            return ticker.MaxNLocator(self._ticks, steps=[1, 2, 5, 10]).tick_values(low, high)
        decades = math.log10(high) - math.log10(low)
        stride = math.ceil(decades / self._ticks)
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        steps = next(
            s for s in ([1, 2, 5], [1, 3], [1]) if len(s) * decades <= self._ticks * stride
        )
        return np.outer(10.0 ** powers[powers % stride == 0], steps).ravel()

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        if not 0 < v0 <= v1 < math.inf:
            return 1.0, 10.0
        return (v0 / 1.5, v1 * 1.5) if v1 <= v0 * (1 + 1e-13) else (v0, v1)
