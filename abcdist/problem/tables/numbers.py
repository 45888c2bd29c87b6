"""Numbers and missing values, as they are written in cells.

The decimal mark belongs to a table, not to a cell. ``0,5`` and ``1.25`` show which it is. ``1,250``
does not, and is read only if the rest of the table leaves no doubt.
"""

from __future__ import annotations

import logging
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.problem.tables.options import ReadOptions
from abcdist.problem.tables.table import Cell, Column, DataTable

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null"}
    | {"none", "nil", "missing", "nd", "n.d.", "n.d", "n/d", "-", "--", "---", "–", "—", ".", "?"}
)
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_CENSORED = re.compile(r"(=<|=>|[<>＜＞]=?|[≤≥≦≧⩽⩾])\s*(.+)")
_SIGNS = str.maketrans("−–’", "--'")
_PLAIN = {mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '") for mark, other in _OTHER.items()}


def parse(text: str, mark: str) -> float | None:
    """The number that ``text`` is with this decimal mark, or None."""
    if not text.isascii():
        if re.search("[²³¹\u2070-\u209f]", text):  # folding would turn 10³ into 103
            return None
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    return float(text.translate(_PLAIN[mark])) if _FORMS[mark].fullmatch(text) else None


def is_missing(cell: Cell, settings: ReadOptions) -> bool:
    if isinstance(cell, str):
        return cell.casefold() in _MISSING or cell in settings.missing
    return cell != cell


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return parse(cell, ".") is not None or parse(cell, ",") is not None
    return isinstance(cell, float) and cell == cell


def split_sign(cell: Cell) -> tuple[str, Cell]:
    """``"< 2"`` gives ``("<", "2")``. A cell that is not censored has no sign."""
    if isinstance(cell, str) and (found := _CENSORED.fullmatch(cell)):
        return unicodedata.normalize("NFKC", found[1]), found[2]
    return "", cell


def is_measured(cell: Cell) -> bool:
    """A number, censored or not."""
    return is_number(split_sign(cell)[1])


def is_numeric(column: Column, settings: ReadOptions) -> bool:
    """Whether it was meant to hold numbers: at least half of what it holds is one."""
    filled = [cell for cell in column.cells[:1000] if not is_missing(cell, settings)]
    filled = filled or [cell for cell in column.cells if not is_missing(cell, settings)]
    return bool(filled) and 2 * sum(map(is_measured, filled)) >= len(filled)


def decimal_mark(table: DataTable, columns: Sequence[Column], settings: ReadOptions) -> str:
    """The decimal mark of these columns."""
    if settings.decimal:
        return settings.decimal
    proofs: dict[str, tuple[Column, int]] = {}  # cells that only this decimal mark can read
    doubts: dict[str, tuple[Column, int]] = {}  # cells where it might group thousands
    groups = False
    for column in columns:
        for index, cell in enumerate(column.cells):
            if not isinstance(cell, str) or cell.isdigit():
                continue
            number = str(split_sign(cell)[1])
            point, comma = parse(number, "."), parse(number, ",")
            if (point is None) != (comma is None):
                mark = "." if comma is None else ","
                proofs.setdefault(mark, (column, index))
                groups |= _OTHER[mark] in cell
            elif point != comma:
                doubts.setdefault("," if "," in cell else ".", (column, index))
    if len(proofs) == 2:
        (column, index), (other, where) = proofs[","], proofs["."]
        raise column.error(
            index,
            f"with a decimal comma, but {other.cells[where]!r} at {other.line_word} "
            f"{other.lines[where]}. Use one decimal mark throughout.",
        )
    mark = next(iter(proofs), ".")
    remedy = 'Set decimal = "," or decimal = "." to say which is the decimal mark.'
    if _OTHER[mark] in doubts and not groups:
        column, index = doubts[_OTHER[mark]]
        raise column.error(index, f"where {_OTHER[mark]!r} might group thousands. {remedy}")
    if doubts and not proofs and table.separator == ";":
        column, index = doubts["."]
        table.notice(f"read {column.cells[index]} with a decimal point. {remedy}", logging.WARNING)
    return mark


def read_numbers(column: Column, mark: str, settings: ReadOptions) -> Floats:
    """A column's values, NaN where missing."""
    values = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if is_missing(cell, settings):
            continue
        value = parse(cell, mark) if isinstance(cell, str) else cell
        if not isinstance(value, float) or math.isinf(value):
            raise column.error(index, _complaint(cell, mark))
        if value not in settings.missing:
            values[index] = value + 0.0  # -0.0 and 0.0 must sort and print alike
    return values


def read_censored(column: Column, mark: str, settings: ReadOptions) -> tuple[Floats, Integers]:
    """As `read_numbers`; and -1 for a cell such as ``<2``, 1 for ``>2``, and 0 for the rest.

    A censored cell's value is the last float that it may be, as `Limits` has it.
    """
    sides, strict = np.zeros(len(column.cells), np.int64), np.zeros(len(column.cells), bool)
    cells = list(column.cells)
    for index, cell in enumerate(cells):
        sign, number = split_sign(cell)
        if sign and is_number(number) and not is_missing(cell, settings):
            sides[index] = -1 if set(sign) & set("<≤≦⩽") else 1
            cells[index], strict[index] = number, sign in ("<", ">")
    values = read_numbers(replace(column, cells=cells), mark, settings)
    values[strict] = np.nextafter(values[strict], sides[strict] * np.inf)
    return values, np.where(np.isnan(values), 0, sides)


def _complaint(cell: Cell, mark: str) -> str:
    if isinstance(cell, float):
        return "which is not finite. Correct it, or leave it empty."
    if not isinstance(cell, str):
        return "which is a date or a time, not a number. Was it reformatted by a spreadsheet?"
    if parse(cell, mark) is None and is_number(cell):
        return f"which is not a number when the decimal mark is {mark!r}."
    if sign := split_sign(cell)[0] or re.fullmatch("(?i)b[lq][dqo].?|l?lo[dq]|bdl", cell):
        example = f"{sign}2" if isinstance(sign, str) else "<2"
        return (
            f"which cannot be censored here. Write an observation's limit as a number, as in "
            f"{example}. An input or a time must be exact."
        )
    return (
        "which is not a finite number. Correct it, or if it marks a missing value, "
        f"set missing = [{cell[:60]!r}]."
    )
