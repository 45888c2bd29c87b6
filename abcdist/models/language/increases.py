"""``increase(X)`` in ``observe``: how much X has grown since the column's previous time.

``increase(X, span)`` is its growth over a fixed span instead, which suits a series with gaps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.errors import InputError, within
from abcdist.models.language.expressions.algebra import call
from abcdist.models.language.expressions.tree import (
    Call,
    Expression,
    Name,
    Number,
    fold_up,
    names,
    uses_increase,
)
from abcdist.models.language.observe import Observable
from abcdist.models.language.system import Baseline
from abcdist.models.measurements import Measurements

_ROUNDING = 1e-9  # of a span, by which the times of a regular series may differ


def with_baselines(
    observables: Sequence[Observable], measurements: Measurements, start: float
) -> tuple[list[Observable], tuple[Baseline, ...]]:
    """The observables with each ``increase(X)`` as X less a baseline, and those baselines."""
    baselines: dict[tuple[Expression, tuple[tuple[float, ...], ...]], Baseline] = {}

    def rewritten(one: Observable, indices: Integers) -> Observable:
        ends = [_times_of(measurements, own) for own in _by_experiment(measurements, indices)]

        def subtract(node: Expression, arguments: list[Expression]) -> Expression:
            if not isinstance(node, Call):
                return node
            if node.operator != "increase":
                return call(node.operator, *arguments)
            if uses_increase(*node.arguments):
                raise InputError("has one increase() inside another.")
            tree, *span = arguments
            if rows := measurements.row_inputs.keys() & set(names(tree)):
                raise InputError(f"has {min(rows)!r}, a column of the data, inside increase().")
            taken = [_beginnings(own, span[0], start) if span and len(own) else own for own in ends]
            times = tuple(tuple(own.tolist()) for own in taken)
            fresh = Baseline(f"baseline {len(baselines)}", tree, times)
            return call("sub", tree, Name(baselines.setdefault((tree, times), fresh).name))

        with within(one.place):
            return replace(one, trees=tuple(fold_up(one.trees, subtract)))

    pairs = zip(observables, measurements.series(), strict=True)
    result = [rewritten(*pair) if uses_increase(*pair[0].trees) else pair[0] for pair in pairs]
    return result, tuple(baselines.values())


def doubtful_interval(measurements: Measurements, indices: Integers, start: float) -> str | None:
    """Words for an interval that is a multiple of a regular series' step: a count may be lost."""
    courses = (_times_of(measurements, own) for own in _by_experiment(measurements, indices))
    return next(filter(None, (_doubt(ends, start) for ends in courses)), None)


def _doubt(ends: Floats, start: float) -> str | None:
    ends = np.append(start, ends[(ends > start) & (ends < np.inf)])
    lengths = np.diff(ends)
    if len(lengths) < 3:
        return None
    multiples = lengths / np.median(lengths)
    longer = (multiples > 1.5) & (abs(multiples - multiples.round()) < _ROUNDING)
    if not longer.any() or np.mean(abs(multiples - 1) < _ROUNDING) <= 0.5:
        return None
    place = longer.argmax()
    return (
        f"takes the increase from time {ends[place]:g} to {ends[place + 1]:g} as one value, though "
        f"most cover {np.median(lengths):g}. If that one does too, write "
        f"increase(X, {np.median(lengths):g})."
    )


def _by_experiment(measurements: Measurements, indices: Integers) -> list[Integers]:
    numbers = measurements.experiment_numbers[indices]
    return np.split(indices, np.searchsorted(numbers, np.arange(1, len(measurements.experiments))))


def _times_of(measurements: Measurements, indices: Integers) -> Floats:
    """Where a column has values. If it has none, they are asked for at all of its times."""
    assert measurements.times is not None
    known, times = ~np.isnan(measurements.values[indices]), measurements.times[indices]
    return np.unique(times[known] if known.any() else times)


def _beginnings(ends: Floats, span: Expression, start: float) -> Floats:
    if not (isinstance(span, Number) and 0 < span.value < np.inf):
        raise InputError("gives increase() a span that is not a positive number or constant.")
    beginnings, previous = ends - span.value, np.append(start, ends[:-1])
    with np.errstate(invalid="ignore"):
        overlaps = ~(beginnings - previous > -_ROUNDING * span.value) | (ends == np.inf)
    if overlaps.any():
        place = overlaps.argmax()
        limit = "its previous time" if place else "the start"
        raise InputError(
            f"takes the increase over {span.value:g} up to time {ends[place]:g}, which does not "
            f"fit after {limit}, {previous[place]:g}. "
            + ("Use times that are that far apart." if place else "Set an earlier start.")
        )
    return np.where(beginnings - previous > _ROUNDING * span.value, beginnings, previous)
