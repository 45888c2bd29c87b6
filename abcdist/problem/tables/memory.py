"""Data that is already in memory: numbers, arrays, mappings by column, and pandas objects."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import InputError, suggest
from abcdist.models.measurements import Measurements
from abcdist.problem.tables.columns import Outputs
from abcdist.problem.tables.header import one_time_column, time_columns
from abcdist.problem.tables.numbers import split_sign
from abcdist.problem.tables.options import ReadOptions
from abcdist.problem.tables.series import assemble, checked
from abcdist.problem.tables.table import Cell, Column, DataTable, listed, tidy

Pairs = list[tuple[str, Any]]  # not a mapping, since a data frame may repeat a name


def convert(observed: Any, times: Any, settings: ReadOptions, outputs: Outputs) -> Measurements:
    pandas = sys.modules.get("pandas")  # a pandas object cannot exist before the import
    if pandas and isinstance(observed, pandas.Series):
        if observed.name is not None and _index_is_time(observed.index, settings):
            observed = observed.to_frame()
        elif times is None and _index_is_time(observed.index, settings):
            times = observed.index
        elif times is None and _index_is_names(observed.index):
            observed = dict(observed.astype(object).where(observed.notna(), np.nan))
    if pandas and isinstance(observed, pandas.DataFrame):
        return _from_frame(observed, times, settings, outputs)
    if getattr(getattr(observed, "dtype", None), "names", None):
        observed = {name: observed[name] for name in observed.dtype.names}
    if isinstance(observed, Mapping):
        pairs = [(str(name), column) for name, column in observed.items()]
        if times is None and not (
            _has_time(pairs, settings) or _is_table(pairs, settings, outputs)
        ):
            return _stacked(pairs, settings)
        return assemble(_table(pairs, times, settings), settings, outputs)
    values = _numbers(observed)
    if times is None:
        settings.refuse(list(vars(settings)), "data with named columns, or with times")
        return checked(Measurements.from_array(values))
    pairs = _named(values, settings, outputs)
    return assemble(_table(pairs, times, settings), replace(settings, long=None), outputs)


def _numbers(observed: Any, name: str = "") -> Floats:
    where = f" in {name!r}" if name else ""
    try:
        if observed is None or np.asarray(observed).dtype.kind in "cUSMm":
            raise TypeError
        values: Floats = np.ma.filled(np.ma.array(observed, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"must hold real numbers{where}, in rows of equal length, not {repr(observed)[:80]}."
        ) from None
    if np.isinf(values).any():
        raise InputError(f"has an infinite value{where}. Use nan for one that is missing.")
    return np.array(values, order="C")


def _stacked(pairs: Pairs, settings: ReadOptions) -> Measurements:
    """A mapping without times: its names lie along the last axis, if its entries are alike."""
    settings.refuse([key for key in vars(settings) if key != "time"], "a table with times")
    arrays = {name: _numbers(column, name) for name, column in pairs}
    if not arrays:
        raise InputError("needs at least one entry, but has none.")
    return checked(Measurements.from_entries(arrays))


def _is_table(pairs: Pairs, settings: ReadOptions, outputs: Outputs) -> bool:
    """Whether a mapping without times has columns that say how its rows were measured."""
    uses, names = outputs.uses([name for name, _ in pairs]), {name for name, _ in pairs}
    lists = (values for _, values in pairs if isinstance(values, list | tuple))
    texts = any(isinstance(cell, str) and split_sign(cell)[0] for own in lists for cell in own)
    return bool(
        settings.condition or settings.inputs or names & (uses.dynamics | uses.observe) or texts
    )


def _named(values: Floats, settings: ReadOptions, outputs: Outputs) -> Pairs:
    """Names for the columns of a bare array with times."""
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(f"has shape {values.shape}, but with times it needs one row for each.")
    columns = values.reshape(len(values), -1).T
    names = list(settings.columns or outputs.known)
    if not settings.columns and not outputs.named:
        names = ["y"] if len(columns) == 1 else [f"y{n + 1}" for n in range(len(columns))]
    if len(names) != len(columns):
        raise InputError(
            f"has {len(columns)} column(s), to match with {listed(names)}. "
            "Give a mapping from each name to its values."
        )
    return list(zip(names, columns, strict=True))


def _has_time(pairs: Pairs, settings: ReadOptions) -> bool:
    """A key ``T`` is no time here: unlike a file, a mapping often has none."""
    names = [tidy(name) for name, _ in pairs]
    if settings.time is not None:
        return settings.time is not False
    return any(names[i] != "T" and np.ndim(pairs[i][1]) for i in time_columns(names, settings))


def _index_is_time(index: Any, settings: ReadOptions) -> bool:
    if settings.time is False:
        return False
    named = index.name is not None and time_columns([str(index.name)], settings)
    dated = index.dtype.kind in "Mm" or hasattr(index, "to_timestamp")
    return bool(named) or (settings.time is None and dated)


def _index_is_names(index: Any) -> bool:
    return bool(index.is_unique) and all(isinstance(label, str) for label in index)


def _from_frame(frame: Any, times: Any, settings: ReadOptions, outputs: Outputs) -> Measurements:
    if frame.index.nlevels > 1:
        frame = frame.reset_index()
    pairs = [(str(name), column) for name, column in frame.items()]
    own = _has_time(pairs, settings) and time_columns([name for name, _ in pairs], settings)
    if times is None and not own and _index_is_time(frame.index, settings):
        times = frame.index
    elif type(frame.index).__name__ != "RangeIndex":
        name = "" if frame.index.name is None else tidy(str(frame.index.name))
        if name not in frame.columns and not time_columns([name], settings):
            table = _table([*pairs, (name, frame.index)], times, settings)
            return assemble(replace(table, index=table.columns[-1]), settings, outputs)
    return assemble(_table(pairs, times, settings), settings, outputs)


def _table(pairs: Pairs, times: Any, settings: ReadOptions) -> DataTable:
    columns = [_column(tidy(name), values) for name, values in pairs]
    names = [column.name for column in columns]
    clock = None if times is None else _column("times", times)
    if clock is None and _has_time(pairs, settings):
        if not time_columns(names, settings):
            hint = suggest(str(settings.time), names)
            raise InputError(f"has no column {settings.time!r}, which time names. {hint}")
        clock = columns.pop(one_time_column(names, settings))
    everything = columns if clock is None else [clock, *columns]
    if len({len(column.cells) for column in everything}) > 1:
        lengths = ", ".join(f"{c.name!r} has {len(c.cells)}" for c in everything)
        raise InputError(f"needs columns of one length, but {lengths}.")
    if clock is None:
        return DataTable("the data", columns, None)
    # Spreadsheets read through pandas bring their empty rows with them.
    rows = [row for row in range(len(clock.cells)) if any(c.cells[row] != "" for c in everything)]
    if not rows:
        raise InputError("has no values.")
    return DataTable("the data", [column.select(rows) for column in columns], clock.select(rows))


def _column(name: str, values: Any) -> Column:
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise InputError(f"needs a list of values for {name!r}, not {repr(values)[:80]}.")
    cells = [_cell(value) for value in values]
    return Column(name, cells, range(1, len(cells) + 1), "row")


def _cell(value: Any) -> Cell:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    elif hasattr(value, "start_time"):  # a pandas period, such as a week
        value = value.start_time
    if value is None or value is np.ma.masked or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, datetime | timedelta):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    try:
        if not isinstance(value, str | complex) and np.ndim(value) == 0:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    return tidy(str(value))
