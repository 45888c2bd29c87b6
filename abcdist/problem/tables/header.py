"""Finding the table among a file's rows: under the titles, and above the totals and footnotes.

The header is the first row that names the time column and has times beneath it.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence

from abcdist.errors import InputError, suggest
from abcdist.problem.tables.numbers import is_measured, is_missing, is_number
from abcdist.problem.tables.options import ReadOptions
from abcdist.problem.tables.table import Cell, Column, DataTable, Row, fold, listed, matches, tidy
from abcdist.problem.tables.times import looks_like_time

SEARCHED_ROWS = 200  # instruments may write pages of details above the table
_ROWS_OF_UNITS = 3  # that may stand between the header and the first time
_TOTALS = frozenset(
    {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median", "sd", "stdev"}
    | {"sem", "min", "max"}
)


def names_in(cells: Sequence[Cell]) -> list[str]:
    return [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in cells]


def time_columns(names: Sequence[str], settings: ReadOptions) -> list[int]:
    """The columns with the best claim to be the time. ``T`` may be a state, so it comes last."""
    if isinstance(settings.time, str):
        return matches(tidy(settings.time), names)
    exact = [index for index, name in enumerate(names) if name in ("t", "time")]
    return exact or matches("time", names) or matches("t", names)


def find_header(rows: Sequence[Row], settings: ReadOptions) -> int | None:
    """The position of the header in ``rows``, none of which is empty."""
    if settings.time is False:
        return _above_numbers(rows)
    found = []
    for position, (_, cells) in enumerate(rows[:SEARCHED_ROWS]):
        times = time_columns(names_in(cells), settings)
        if times and any(cell != "" and not is_number(cell) for cell in _but(cells, times[0])):
            # The next cell along also counts, since row names may have no header.
            below = [
                row[times[0] : times[0] + 2] for _, row in rows[position + 1 :][:_ROWS_OF_UNITS]
            ]
            if any(looks_like_time(cell) for row in below for cell in row):
                found.append((position, sum(map(_is_word, cells))))
    # Export details may have a line such as "Time,10:32", which has fewer words than a header.
    best = max(found, key=lambda candidate: min(candidate[1], 2), default=None)
    return best[0] if best else None


def _but(cells: list[Cell], index: int) -> list[Cell]:
    return cells[:index] + cells[index + 1 :]


def _is_word(cell: Cell) -> bool:
    return cell != "" and not looks_like_time(cell)


def _above_numbers(rows: Sequence[Row]) -> int | None:
    """The first row of words that is as wide as the row of numbers that ends the run of words."""
    for position, (_, cells) in enumerate(rows[:SEARCHED_ROWS]):
        if position and any(map(is_measured, cells)):
            above = [sum(map(_is_word, row)) for _, row in rows[:position]]
            if not any(map(is_measured, rows[position - 1][1])):
                return above.index(max(above))
    return None


def no_header(rows: Sequence[Row], settings: ReadOptions) -> InputError:
    """Why `find_header` found none."""
    if not rows:
        return InputError("is empty.")
    position = _above_numbers(rows)
    if position is None and any(re.match(r"-?\d", str(row[0])) for _, row in rows[:SEARCHED_ROWS]):
        return InputError("has no header. Name the columns in its first row, as in: t,x,y")
    if position is None:
        return InputError("has no rows of numbers.")
    names = [name for name in names_in(rows[position][1]) if name]
    if found := time_columns(names, settings):
        return InputError(f"needs times under {names[found[0]]!r}, and a named column beside it.")
    if isinstance(settings.time, str):
        hint = suggest(settings.time, names)
        return InputError(f"has no column {settings.time!r}, which the setting time names. {hint}")
    return InputError(
        f"has no column called 't' or 'time', only {listed(names)}. Name its time column, as in "
        f"time = {names[0] if names else 'day'!r}, or set time = false if it is no time series."
    )


def table_from(
    source: str, rows: Sequence[Row], settings: ReadOptions, line_word: str, separator: str = ""
) -> DataTable:
    """The table whose header is the first of ``rows``."""
    names = names_in(rows[0][1])
    time = None if settings.time is False else one_time_column(names, settings)
    body, skipped = [], []
    for number, cells in rows[1:]:
        if names_in(cells[: len(names)]) == names:
            raise InputError(
                f"repeats its header at {line_word} {number}. Delete that if the rows below are "
                "replicates, or else keep one table."
            )
        if is_data(cells, time, settings):
            body.append((number, cells))
        else:
            skipped.append(number)
    if not body:
        raise InputError("has no rows of numbers.")
    lines = [number for number, _ in body]
    width = max(len(names), *(len(cells) for _, cells in body))
    columns = [
        Column(name, [row[index] if index < len(row) else "" for _, row in body], lines, line_word)
        for index, name in enumerate(names + [""] * (width - len(names)))
    ]
    clock = None if time is None else columns.pop(time)
    table = DataTable(source, columns, clock, separator)
    if skipped:
        message = f"skipped {line_word} {listed(skipped)}: units, totals or notes, not data."
        table.notice(message, logging.WARNING)
    return table


def one_time_column(names: Sequence[str], settings: ReadOptions) -> int:
    found = time_columns(names, settings)
    if len(found) > 1:
        raise InputError(
            f"has several columns that could be the time: {listed([names[i] for i in found])}. "
            f"Say which, as in time = {names[found[0]]!r}, or rename one."
        )
    return found[0]


def _is_comment(cell: str, *, in_time: bool) -> bool:
    """``#DIV/0!`` and ``#N/A`` come from spreadsheets, and ``#12`` may name a sample."""
    if not cell.startswith("#") or re.fullmatch(r"#[A-Z/0]+[!?]?|#{3,}", cell):
        return False
    return in_time or not cell[1:].isdigit()


def is_data(cells: Sequence[Cell], time: int | None, settings: ReadOptions) -> bool:
    """False for units, totals, comments and footnotes."""
    clock = cells[time] if time is not None and time < len(cells) else ""
    first = next((cell for cell in cells if cell != ""), "")
    if cells and isinstance(cells[0], str) and _is_comment(cells[0], in_time=time == 0):
        return False
    if looks_like_time(clock):
        return True
    if isinstance(first, str) and fold(first).rstrip(":") in _TOTALS:
        return False
    if time is None and all(is_missing(cell, settings) for cell in cells):
        return True
    return any(map(is_measured, cells))
