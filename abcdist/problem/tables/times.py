"""The time column: numbers, calendar dates, or durations such as ``1:30:00``.

Dates count from the earliest, by the clock on the wall, so that neither the order of the rows nor
the machine's time zone matters. One format must fit the whole column. If several fit and disagree,
as for 01/02/2024, the user is asked.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from abcdist.arrays import Floats
from abcdist.models.measurements import SECONDS_PER_UNIT
from abcdist.problem.tables.numbers import is_missing, is_number, read_numbers
from abcdist.problem.tables.options import ReadOptions
from abcdist.problem.tables.table import Cell, Column, DataTable, fold

_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d/%m/%y", "%m/%d/%y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y"),
    *("%b %d %Y", "%B %d %Y"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_ISO = "ISO 8601"
_DURATION = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.ASCII)
_DATE_HEADERS = ("date", "dates", "datum", "datetime")
_SPREADSHEET_DAYS = (10_000, 80_000)  # serial numbers of the years 1927 to 2119


def looks_like_time(cell: Cell) -> bool:
    """A loose test, enough to tell a row of data from a title or a row of units."""
    if not isinstance(cell, str):
        return cell == cell
    return (
        is_number(cell)
        or _is_forever(cell)
        or bool(re.match(r"\d+[-/.:年]|\d+ ?[A-Za-z]{3}|\w{3,9} \d+,? \d", cell))
    )


def _is_forever(cell: Cell) -> bool:
    """The time of a steady state."""
    return str(cell).casefold().lstrip("+") in ("inf", "infinity", "∞")


def are_dates(column: Column, settings: ReadOptions) -> bool:
    """Whether `read_times` counts them from the first."""
    first = next((cell for cell in column.cells if not _is_forever(cell)), 0.0)
    if is_number(first):
        return bool(settings.date_format) or fold(column.name) in _DATE_HEADERS
    return _duration(first) is None


def read_times(table: DataTable, column: Column, mark: str, settings: ReadOptions) -> Floats:
    for index, cell in enumerate(column.cells):
        if is_missing(cell, settings):
            raise column.error(index, "but a row of values needs a time.")
    finite = [index for index, cell in enumerate(column.cells) if not _is_forever(cell)]
    if len(finite) < len(column.cells):
        times = np.full(len(column.cells), np.inf)
        if finite:
            times[finite] = read_times(table, column.select(finite), mark, settings)
        return times
    if settings.date_format:
        dates = _dates(column, [settings.date_format])
        _refuse_wrapping(column, dates, settings.date_format)
        return _since_first(table, column, dates, settings)
    if 2 * sum(map(is_number, column.cells)) >= len(column.cells):
        return _numbers(table, column, mark, settings)
    if _duration(column.cells[0]) is not None:
        return _durations(column, settings)
    return _since_first(table, column, _dates(column, _formats(column)), settings)


def _numbers(table: DataTable, column: Column, mark: str, settings: ReadOptions) -> Floats:
    for index, cell in enumerate(column.cells):
        if not is_number(cell):
            raise column.error(index, "which is not a number, as the other times are.")
    times = read_numbers(column, mark, ReadOptions())
    if fold(column.name) in _DATE_HEADERS:
        if times.min() >= _SPREADSHEET_DAYS[0] and times.max() <= _SPREADSHEET_DAYS[1]:
            dates = [datetime(1899, 12, 30) + timedelta(seconds=round(t * 86400)) for t in times]
            return _since_first(table, column, dates, settings)
        if times.min() >= 10_000_101 and times.max() <= 99_991_231:
            return _since_first(table, column, _dates(column, ["%Y%m%d"]), settings)
    if settings.time_unit:
        raise column.error(0, "a plain number, but time_unit applies only to dates and durations.")
    return times


def _duration(cell: Cell) -> timedelta | None:
    if isinstance(cell, str) and (found := _DURATION.fullmatch(cell)):
        return timedelta(hours=int(found[1]), minutes=int(found[2]), seconds=float(found[3]))
    return cell if isinstance(cell, timedelta) else None


def _durations(column: Column, settings: ReadOptions) -> Floats:
    if not settings.time_unit:
        raise column.error(
            0, 'a duration. Give the model\'s unit of time, as in time_unit = "hours".'
        )
    seconds = []
    for index, cell in enumerate(column.cells):
        if (duration := _duration(cell)) is None:
            raise column.error(index, "which is not a duration, as the first time is.")
        seconds.append(duration.total_seconds())
    return np.array(seconds) / SECONDS_PER_UNIT[settings.time_unit]


def _formats(column: Column) -> list[str]:
    """The formats that fit the first date written as text."""
    texts = [index for index, cell in enumerate(column.cells) if isinstance(cell, str)]
    if not texts or _date(column.cells[texts[0]], _ISO):
        return [_ISO]
    first = column.cells[texts[0]]
    if fitting := [day for day in _DAYS if _date(first, day)]:
        return fitting
    raise column.error(
        texts[0],
        "which is not a number, a duration such as 1:30:00, or a date in a known form. "
        'If it is a date, set date_format, as in date_format = "%d/%m/%Y".',
    )


def _date(cell: Cell, form: str) -> datetime | None:
    if isinstance(cell, datetime):
        return cell
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    if re.search("%[UVW]", form) and not re.search("%[aAuwdj]", form):
        # Without a weekday, strptime ignores the week. Take its first day.
        text += " 7" if "%U" in form else " 1"
        form = (form.replace("%Y", "%G") if "%V" in form else form) + " %u"
    # A time of day is left out at midnight by some programs, so it may differ from row to row.
    for clock in _CLOCKS if ":" in text and form != _ISO else ("",):
        try:
            if form == _ISO:
                return datetime.fromisoformat(text)
            return datetime.strptime(text, form + clock)
        except (ValueError, re.error):
            continue
    return None


def _dates(column: Column, formats: Sequence[str]) -> list[datetime]:
    readings = {
        form: list(itertools.takewhile(bool, (_date(cell, form) for cell in column.cells)))
        for form in formats
    }
    best = max(formats, key=lambda form: len(readings[form]))
    if len(readings[best]) < len(column.cells):
        raise column.error(len(readings[best]), f"which is not a date of the form {best}.")
    for form, dates in readings.items():
        if len(dates) == len(column.cells) and dates != readings[best]:
            raise column.error(
                next(i for i, date in enumerate(dates) if date != readings[best][i]),
                "a date that can be read in two ways. "
                f'Set date_format = "{best}" or date_format = "{form}".',
            )
    return [date for date in readings[best] if date]


def _refuse_wrapping(column: Column, dates: list[datetime], form: str) -> None:
    """Without a year, January would come before the December that it follows."""
    if re.search("%[YyGcx]", form):
        return
    part, days = ("year", 365) if re.search("%[mbBjUWV]", form) else ("date", 1)
    for index, (earlier, later) in enumerate(itertools.pairwise(dates), 1):
        if earlier - later > timedelta(days=days / 2):
            raise column.error(
                index, f"which goes back in time, as it has no {part}. Add that to every row."
            )


def _since_first(
    table: DataTable, column: Column, dates: list[datetime], settings: ReadOptions
) -> Floats:
    for index, date in enumerate(dates):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise column.error(index, "but either every date has a time zone or none has.")
    first, unit = min(dates), settings.time_unit or "days"
    table.notice(f"time is in {unit} from {first.isoformat(' ').removesuffix(' 00:00:00')}.")
    return np.array([(date - first).total_seconds() for date in dates]) / SECONDS_PER_UNIT[unit]
