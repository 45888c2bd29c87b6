"""Small charts as SVG. They are redrawn every second or two, which matplotlib is too slow for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from abcdist.analysis import weighted
from abcdist.analysis.live.markup import Markup, tag
from abcdist.analysis.samples import Sample
from abcdist.analysis.text import number, to_precision
from abcdist.arrays import Floats

COLOURS = 7  # the classes c0, c1, ... of the style sheet
_WIDTH, _HEIGHT = 340, 180
_LEFT, _RIGHT, _TOP, _BOTTOM = 54.0, 322.0, 10.0, 142.0
_MOST_BINS = 40


@dataclass(frozen=True)
class _Axis:
    """From values to pixels. ``low`` and ``high`` are decades if it is logarithmic."""

    low: float
    high: float
    start: float
    end: float
    logarithmic: bool = False
    whole: bool = False

    def pixel(self, value: float) -> float:
        place = math.log10(value) if self.logarithmic else value
        share = (place - self.low) / (self.high - self.low) if self.high > self.low else 0.5
        return float(self.start + (self.end - self.start) * share)

    def ticks(self) -> Iterator[tuple[float, str]]:
        if self.logarithmic and (decades := self.high - self.low) >= 1:
            powers = _round_numbers(self.low - (decades < 3), self.high, whole=True)
            factors = (1,) if decades >= 3 else (1, 3) if decades >= 1.7 else (1, 2, 5)
            for value in (factor * 10.0**power for power in powers for factor in factors):
                if self.low <= math.log10(value) <= self.high:
                    yield self.pixel(value), number(value)
            return
        low, high = (10**self.low, 10**self.high) if self.logarithmic else (self.low, self.high)
        values = _round_numbers(low, high, self.whole)
        step = values[1] - values[0] if len(values) > 1 else None
        for value in values:
            short = number(value)
            exact = step is None or abs(float(short.replace(",", "")) - value) < step / 20
            yield self.pixel(value), short if exact else to_precision(value, step)


def _round_numbers(low: float, high: float, whole: bool) -> list[float]:
    if not high - low > 1e-13 * max(abs(low), abs(high), 1e-290):
        return [low]
    unit = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(unit * times for times in (1, 2, 5, 10) if (high - low) / (unit * times) <= 5.5)
    step = max(step, 1.0) if whole else step
    return [step * k for k in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]


def lines(
    title: str,
    across: str,
    series: Sequence[Sequence[tuple[float, float]]],
    *,
    top: float | None = None,
    logarithmic: bool = False,
) -> Markup:
    """The upright axis starts from 0, unless it is logarithmic, as it is only if that helps."""
    xs, ys = zip(*(point for points in series for point in points), strict=True)
    x = _Axis(min(xs), max(xs), _LEFT + 8, _RIGHT, whole=True)
    y = _Axis(min(0.0, *ys), top or 1.05 * max(ys) or 1.0, _BOTTOM, _TOP)
    if logarithmic and 0 < 10 * min(ys) < max(ys):
        y = _Axis(math.log10(min(ys)) - 0.1, math.log10(max(ys)) + 0.1, _BOTTOM, _TOP, True)
    marks = []
    for place, points in enumerate(series):
        pixels = [(x.pixel(a), y.pixel(b)) for a, b in points]
        dots = [tag("circle", cx=a, cy=b, r=3) for a, b in pixels] if len(pixels) <= 30 else []
        marks.append(tag("g", _path(pixels), *dots, kind=f"c{place % COLOURS}"))
    for pixel, label in y.ticks():
        grid = tag("line", x1=_LEFT, x2=_RIGHT, y1=pixel, y2=pixel, kind="grid")
        marks[:0] = grid, tag("text", label, x=_LEFT - 5, y=pixel + 4, text_anchor="end")
    return _figure(title, across, x, marks)


def marginal(sample: Sample, earlier: Sample | None, column: int) -> Markup:
    """A weighted histogram, with the outline of the population before on the same bins."""
    logarithmic, whole = bool(sample.prior.log_scale[column]), bool(sample.prior.discrete[column])

    def places(of: Sample) -> Floats:
        return np.log10(of.values[:, column]) if logarithmic else of.values[:, column]

    low, high = map(float, weighted.quantiles(places(sample), sample.weights, (0.002, 0.998)))
    bins = int(np.clip(1.2 * math.sqrt(sample.ess), 6, _MOST_BINS))
    if whole and not logarithmic:
        width = math.ceil((high - low + 1) / _MOST_BINS)
        edges = low - 0.5 + width * np.arange(-1, (high - low) // width + 3)
    else:
        width_ = max((high - low) / bins, 1e-12 * abs(high)) or 1.0
        edges = low + width_ * np.arange(-2, bins + 3)
    shown = [sample] if earlier is None or not len(earlier) else [sample, earlier]
    heights = [np.histogram(places(of), edges, weights=of.weights)[0] for of in shown]
    linear = _Axis(float(edges[0]), float(edges[-1]), 18.0, _RIGHT)
    y = _Axis(0, float(np.max(heights)), _BOTTOM, _TOP)
    marks = []
    for kind, own in zip(("bars", "before"), heights, strict=False):
        corners = zip(np.repeat(edges, 2), [0, *np.repeat(own, 2), 0], strict=True)
        marks.append(_path([(linear.pixel(a), y.pixel(b)) for a, b in corners], kind))
    x = _Axis(linear.low, linear.high, linear.start, linear.end, logarithmic, whole)
    return _figure(sample.names[column], "log scale" * logarithmic, x, marks)


def _path(pixels: Sequence[tuple[float, float]], kind: str = "line") -> Markup:
    return tag("polyline", points=" ".join(f"{a:.1f},{b:.1f}" for a, b in pixels), kind=kind)


def _figure(title: str, across: str, x: _Axis, marks: list[Markup]) -> Markup:
    axis = [tag("line", x1=x.start, x2=x.end, y1=_BOTTOM, y2=_BOTTOM, kind="axis")]
    for pixel, label in x.ticks():
        axis.append(tag("line", x1=pixel, x2=pixel, y1=_BOTTOM, y2=_BOTTOM + 4, kind="axis"))
        axis.append(tag("text", label, x=pixel, y=_BOTTOM + 17, text_anchor="middle"))
    axis.append(tag("text", across, x=(x.start + x.end) / 2, y=_HEIGHT - 4, text_anchor="middle"))
    drawing = tag("svg", *marks, *axis, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img")
    return tag("figure", tag("figcaption", title), drawing)
