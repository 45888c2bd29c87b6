"""What a prediction is asked for: at which times, of what, and in which experiments."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import InputError, suggest
from abcdist.models.experiments import Experiment, label_text, labels_like
from abcdist.models.measurements import Measurements

NEW_CONDITION = "predicted"  # the label of one that is given by its values


def wanted_for(
    data: Measurements,
    times: Any,
    columns: Sequence[str] | None,
    condition: Any,
    inputs: Mapping[str, Any] | None,
    labels: Collection[str] | None,
) -> Measurements:
    """``labels`` are those that the models know, or None if they take any. Nothing is censored."""
    if times is None and columns is None and condition is None and not inputs:
        return replace(data, limits=None)
    if data.times is None and not (times is None and columns is None):
        raise InputError("The data are no time series, so predict() takes no times or columns.")
    names = data.names if columns is None else _checked_columns(columns)
    values = _checked_inputs(data, inputs or {})
    rows = {name: values.pop(name) for name in data.row_inputs if name in values}
    if data.study is None and condition is None:
        grid = _checked_times(times) if times is not None else data.rectangle.times
        wanted = replace(data, limits=None)
        if grid is not None and (times is not None or columns is not None):
            blank = Measurements.blank(
                (len(grid), len(names or ()) or data.observable_count), grid, names
            )
            wanted = data.lend_inputs(blank)
    else:
        sources = _experiments(data, condition, values, labels)
        grid = None if data.times is None else _measured_times(data, sources.values())
        grid = grid if times is None else _checked_times(times)
        if names is None:
            raise InputError("needs data with named columns.", "condition")
        wanted = data.in_experiments(dict.fromkeys(sources, dict.fromkeys(names, grid)), names)
    for name, value in rows.items():
        if len(value) > 1:
            raise InputError("must be one number, since only observe uses it.", f"inputs.{name}")
    own = {name: np.full(wanted.size, value[0]) for name, value in rows.items()}
    return replace(wanted, row_inputs={**wanted.row_inputs, **own})


def _experiments(
    data: Measurements,
    condition: Any,
    inputs: Mapping[str, list[float]],
    labels: Collection[str] | None,
) -> dict[Experiment, list[int]]:
    """Each with the measured ones that it takes after, whose inputs it has by default."""
    measured = [one.condition for one in data.experiments]
    asked = list(dict.fromkeys(measured))
    if isinstance(condition, Mapping):
        asked = [NEW_CONDITION]
    elif condition is not None:
        listed = condition if isinstance(condition, list | tuple) else [condition]
        asked = [_label(one, asked, labels) for one in listed]
    sources: dict[Experiment, list[int]] = {}
    for label, values in itertools.product(asked, itertools.product(*inputs.values())):
        given = dict(zip(inputs, values, strict=True))
        for number, one in enumerate(data.experiments):
            if one.condition == label or label not in measured:
                own = tuple((name, given.get(name, value)) for name, value in one.inputs)
                sources.setdefault(Experiment(label, own), []).append(number)
    if not sources:
        raise InputError("is empty. Name at least one, or leave it out.", "condition")
    return sources


def _label(given: Any, measured: Sequence[str], known: Collection[str] | None) -> str:
    choices = list(filter(None, dict.fromkeys([*measured, *(known or ())])))
    if len(found := labels_like(given, choices)) == 1:
        return found[0]
    if known is None and not found:
        return label_text(given)
    raise InputError(
        f"is {given!r}, which is not a condition. {suggest(label_text(given), choices)} For a new "
        'one, give its values, as in condition={"k": "2*k_drug"}.',
        "condition",
    )


def _measured_times(data: Measurements, sources: Collection[list[int]]) -> Floats:
    assert data.times is not None
    return np.unique(data.times[np.isin(data.experiment_numbers, np.concatenate(list(sources)))])


def _checked_inputs(data: Measurements, inputs: Mapping[str, Any]) -> dict[str, list[float]]:
    known, values = [*(data.study.inputs if data.study else ()), *data.row_inputs], {}
    for name, given in inputs.items():
        if name not in known:
            raise InputError(
                f"is not one of the data's inputs. {suggest(name, known)} To change a prior or a "
                f"constant, use condition={{{name!r}: ...}}.",
                f"inputs.{name}",
            )
        try:
            numbers = np.array(given, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
            raise InputError("must be a finite number, or a list of them.", f"inputs.{name}")
        if len(set(numbers.tolist())) < len(numbers):
            raise InputError("has a value twice. Give each once.", f"inputs.{name}")
        values[name] = numbers.tolist()
    return values


def _checked_columns(columns: Sequence[str]) -> tuple[str, ...]:
    names = (columns,) if isinstance(columns, str) else tuple(columns)
    if not names:
        raise InputError("is empty. Name at least one, or leave it out.", "columns")
    return names


def _checked_times(times: Any) -> Floats:
    try:
        # Dates and durations would turn into counts of their own unit, such as microseconds.
        grid = np.array(np.asarray(times).tolist(), dtype=float, ndmin=1)
        if np.asarray(times).dtype.kind in "Mm":
            raise TypeError
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim > 1 or not len(grid) or not all(grid > -np.inf) or any(grid[1:] < grid[:-1]):
        raise InputError(
            "must be finite numbers in rising order, such as [0, 5, 10], or inf. If the data had "
            "dates, count from the first of them.",
            "times",
        )
    return grid
