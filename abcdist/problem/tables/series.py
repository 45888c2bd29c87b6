"""From a `DataTable` to `Measurements`, in one canonical order.

Rows rise by experiment, and then in time. A model with named outputs has one value at each time,
with any noise drawn afresh for each cell, so which replicates share a row means nothing to it: each
column's replicates are sorted alone, and long and wide tables come out the same. For a user's
function, rows stay whole, and keep their labels.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcdist.arrays import Array, Flags, Floats, Integers
from abcdist.errors import InputError
from abcdist.models.experiments import Experiment, Study, label_text
from abcdist.models.measurements import Limits, Measurements, RowKeys
from abcdist.problem.tables.columns import Outputs, choose, long_format, report_skipped
from abcdist.problem.tables.design import DesignColumns, undeclared_groups
from abcdist.problem.tables.numbers import (
    decimal_mark,
    is_missing,
    read_censored,
    read_numbers,
)
from abcdist.problem.tables.options import ReadOptions
from abcdist.problem.tables.table import Column, DataTable, apart_from, fold, listed
from abcdist.problem.tables.times import are_dates, read_times


@dataclass(frozen=True)
class _Cells:
    """One observable's."""

    rows: Integers  # in the table
    values: Floats
    sides: Integers  # -1 where it is censored from below, and 1 from above

    def take(self, indices: Integers) -> _Cells:
        return _Cells(self.rows[indices], self.values[indices], self.sides[indices])


def assemble(table: DataTable, settings: ReadOptions, outputs: Outputs) -> Measurements:
    if table.time is None:
        settings.refuse(("long", "date_format", "time_unit"), "a time series")
    elif settings.time is None and table.time.name == "T" and "T" in outputs.known:
        raise InputError(
            "has no time column but 'T', which the model also produces. Name the time column, "
            "as in time = 'day', or time = 'T' if it is this one."
        )
    design, lines = DesignColumns.of(table, settings, outputs), table.lines
    rest = replace(table, columns=apart_from(table.columns, design.columns))
    long = long_format(rest, settings, outputs) if table.time else None
    columns = _spread(rest, *long, settings) if long else rest.columns
    chosen = choose(rest, columns, settings, outputs)
    clock = [table.time] if table.time else []
    mark = decimal_mark(table, [*clock, *chosen.values(), *design.numeric], settings)
    times = read_times(table, table.time, mark, settings) if table.time else None
    row_at = {line: row for row, line in enumerate(lines)}
    cells = [
        _Cells(
            np.array([row_at[line] for line in each.lines]), *read_censored(each, mark, settings)
        )
        for each in chosen.values()
    ]
    used = np.zeros(len(lines), dtype=bool)
    for own in cells:
        used[own.rows[~np.isnan(own.values)]] = True
    if not used.any():
        raise InputError("has no values: every one is missing.")
    experiments: tuple[Experiment, ...] = ()
    numbers = np.zeros(len(lines), dtype=np.int64)
    if is_study := bool(design.condition or design.inputs):
        experiments, numbers = design.experiments(table, used, mark, settings, outputs)
    inputs = {name: read_numbers(each, mark, settings) for name, each in design.row_inputs.items()}

    spare = apart_from(rest.columns, long or ())
    courses = list(zip(numbers, long[0].cells if long else numbers, strict=True))
    judged = spare if not outputs.named else apart_from(spare, chosen.values())
    groups = undeclared_groups(table, judged, list(chosen.values()), courses, times, settings)
    whole = times is None or not (long or outputs.named)
    # The rows of groups keep the file's order, in which a function is most likely to give them.
    ties = None if times is None or (groups and not outputs.named) else list(inputs.values())
    where = np.zeros(len(lines)) if times is None else times
    places, firsts = (_whole_rows if whole else _merged)(cells, numbers, where, ties)
    data = _measurements(cells, places, tuple(chosen), inputs, firsts, times)

    labelled = [c for c in spare if c in groups or c not in chosen.values()]
    keys = RowKeys(
        {
            column.name: tuple(label_text(column.cells[row]) for row in firsts)
            for column in (labelled if whole and not (outputs.named or is_study) else ())
            if any(cell != "" for cell in column.cells)
        },
        table.index.name if table.index else None,
        table.time.name if table.time else "",
        bool(table.time and are_dates(table.time, settings)),
        tuple(column.name for column in groups),
    )
    data = replace(data, keys=keys)
    if times is not None:
        _report_rows(table, numbers, times, firsts, whole and not is_study, sorts=ties is not None)
        moved = apart_from(columns, apart_from(columns, chosen.values())) != list(chosen.values())
        if moved or (long and not outputs.named and len(chosen) > 1):
            table.notice(f"the columns are {listed(list(chosen))}, in that order.")
    if not is_study:
        return data
    header = design.condition.name if design.condition else ""
    study = Study(experiments, numbers[firsts].repeat(len(cells)), header, design.declared)
    return _ragged(data, study, keep_missing=whole)


def checked(data: Measurements) -> Measurements:
    if data.size == 0 or np.isnan(data.values).all():
        raise InputError("has no values: every one is missing.")
    return data


def _spread(
    table: DataTable, variable: Column, value: Column, settings: ReadOptions
) -> list[Column]:
    """One column for each name in a long table."""
    rows = defaultdict(list)
    for index, cell in enumerate(variable.cells):
        if cell != "":
            rows[f"{cell:.15g}" if isinstance(cell, float) else str(cell)].append(index)
        elif not is_missing(value.cells[index], settings):
            raise variable.error(index, "but its value needs a name.")
    others = apart_from(table.columns, (variable, value))
    report_skipped(table, others, settings)
    columns = []
    for name in sorted(rows, key=lambda name: (fold(name), name)):
        part = value.select(rows[name])
        columns.append(Column(name, part.cells, part.lines, part.line_word))
    return columns


def _merged(
    cells: Sequence[_Cells], numbers: Integers, times: Floats, ties: list[Floats] | None
) -> tuple[Integers, Integers]:
    """For each cell of the rectangle, its index in its column or -1; and a table row for each row.

    Each time of an experiment gets as many rows as its best replicated column needs. Replicates
    are sorted by value and then by ``ties``, unless that is None.
    """
    distinct, ranks = np.unique(times, return_inverse=True)
    _, examples, slots = np.unique(
        numbers * len(distinct) + ranks, return_index=True, return_inverse=True
    )
    present = [np.flatnonzero(~np.isnan(own.values)) for own in cells]
    kept = [own.take(indices) for own, indices in zip(cells, present, strict=True)]
    counts = np.max([np.bincount(slots[own.rows], minlength=len(examples)) for own in kept], axis=0)
    starts, places = np.cumsum(counts) - counts, np.full((counts.sum(), len(cells)), -1)
    for column, (own, indices) in enumerate(zip(kept, present, strict=True)):
        by = [] if ties is None else [*(tie[own.rows] for tie in ties), own.sides, own.values]
        order = np.lexsort((*by, slots[own.rows]))
        slot = slots[own.rows][order]
        replicate = np.arange(len(order)) - np.searchsorted(slot, slot)
        places[starts[slot] + replicate, column] = indices[order]
    return places, np.repeat(examples, counts)


def _whole_rows(
    cells: Sequence[_Cells], numbers: Integers, times: Floats, ties: list[Floats] | None
) -> tuple[Integers, Integers]:
    """As `_merged`, for columns that each have a cell in every row."""
    by = [] if ties is None else [*ties, *(own.values for own in reversed(cells))]
    order = np.lexsort((*by, times, numbers))
    order = order[numbers[order] >= 0]
    return np.repeat(order[:, None], len(cells), axis=1), order


def _measurements(
    cells: Sequence[_Cells],
    places: Integers,
    names: tuple[str, ...],
    inputs: dict[str, Floats],
    firsts: Integers,
    times: Floats | None,
) -> Measurements:
    def laid_out(columns: Sequence[Array], nothing: float) -> Floats:
        pairs = zip(columns, places.T, strict=True)
        return np.column_stack([np.append(column, nothing)[own] for column, own in pairs])

    values = laid_out([own.values for own in cells], np.nan)
    data = Measurements.from_array(values, None if times is None else times[firsts], names)
    rows = {n: laid_out([v[own.rows] for own in cells], np.nan).ravel() for n, v in inputs.items()}
    if not (sides := laid_out([own.sides for own in cells], 0)).any():
        return replace(data, row_inputs=rows)
    floors, ceilings = -_ceilings(-values, sides < 0), _ceilings(values, sides > 0)
    return replace(data, row_inputs=rows, limits=Limits(floors.ravel(), ceilings.ravel()))


def _ceilings(values: Floats, censored: Flags) -> Floats:
    """A column with one limit, which none of its values passes, has that limit throughout."""
    ceilings = np.where(censored, values, np.inf)
    for column, (own, flags) in enumerate(zip(values.T, censored.T, strict=True)):
        if len(limit := np.unique(own[flags])) == 1 and not (own[~flags] >= limit).any():
            ceilings[:, column] = limit
    return ceilings


def _ragged(data: Measurements, study: Study, keep_missing: bool) -> Measurements:
    kept = np.flatnonzero(~np.isnan(data.values) | keep_missing)
    return replace(
        data,
        values=data.values[kept],
        observables=data.observables[kept],
        times=None if data.times is None else data.times[kept],
        shape=None,
        study=replace(study, numbers=study.numbers[kept]),
        row_inputs={name: values[kept] for name, values in data.row_inputs.items()},
        limits=data.limits and data.limits.take(kept),
    )


def _report_rows(
    table: DataTable,
    numbers: Integers,
    times: Floats,
    rows: Integers,
    by_position: bool,
    sorts: bool,
) -> None:
    """Users' own simulators and distances work by position, so say what has moved."""
    unsorted = ((times[1:] < times[:-1]) & (numbers[1:] == numbers[:-1])).any()
    same = (times[rows][1:] == times[rows][:-1]) & (numbers[rows][1:] == numbers[rows][:-1])
    if by_position and (same & (rows[1:] < rows[:-1])).any():
        table.notice(
            "rows with the same time are replicates, sorted by value. If the simulator gives each "
            "a meaning of its own, add a column of labels, and name it in condition.",
            logging.WARNING,
        )
    elif same.any() and sorts:
        table.notice("rows with the same time are replicates, sorted by value.")
    if unsorted and by_position:
        table.notice(
            "the rows are put in order of time. A function or a program must give them in that "
            "order, or with a time column.",
            logging.WARNING,
        )
    elif unsorted and not same.any() and len(times) == len(rows):
        table.notice("the rows are put in order of time.")
