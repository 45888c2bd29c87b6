"""Tables in text files. The separator is the first one under which a header appears."""

from __future__ import annotations

import csv
import io
import itertools
import logging
import re
from collections.abc import Iterator, Sequence

import numpy as np

from abcdist.errors import InputError
from abcdist.problem.tables import header
from abcdist.problem.tables.numbers import is_number
from abcdist.problem.tables.options import ReadOptions
from abcdist.problem.tables.table import MAX_CELLS, Cell, DataTable, Row, tidy
from abcdist.problem.text import decode

# A comma may be a decimal mark, and a space may be part of a name, so they come late.
_SEPARATORS = ("\t", ";", ",", "|", " ")


def read(content: bytes, source: str, settings: ReadOptions) -> DataTable:
    text, guessed = decode(content, settings.encoding)
    text, separators = _unwrapped(text, _SEPARATORS)
    separator, position = _find_header(text, settings.separator or separators, settings)
    _refuse_too_many(text, separator)
    rows = _limited(itertools.islice(_rows(text, separator, strict=True), position, None))
    rows[0] = (rows[0][0], _uncommented(rows[0][1], separator))
    if _has_row_names(rows, text, separator):
        rows[0] = (rows[0][0], ["", *rows[0][1]])
    table = header.table_from(source, rows, settings, "line", separator)
    _check_widths(rows, table, separator)
    if guessed and not all(column.name.isascii() for column in table.columns):
        table.notice(
            "is not UTF-8, and was read as Windows-1252. If a name comes out wrong, "
            'set encoding, as in encoding = "cp1251".',
            logging.WARNING,
        )
    return table


def readings(content: bytes) -> Iterator[list[Row]]:
    """The rows under each separator that a table without a header may have."""
    text, separators = _unwrapped(decode(content)[0], (*_SEPARATORS[:-1], "=", ":", " "))
    for separator in separators:
        yield _limited(_rows(text, separator, strict=False))


def _unwrapped(text: str, separators: Sequence[str]) -> tuple[str, Sequence[str]]:
    """The table's own text, and its separator if it declares one."""
    if "\0" in text[:1000] and re.search("[\x01-\x08]", text[:1000]):
        raise InputError("is neither text nor an xlsx workbook. Save it as CSV or xlsx.")
    text = re.sub(r"(?m)^```\w*$", "", text)
    if declared := re.match(r'"?sep=([^"\n\0])"?\n', text):
        return text[declared.end() - 1 :], declared[1]
    return text, separators


def _find_header(text: str, separators: Sequence[str], settings: ReadOptions) -> tuple[str, int]:
    tops = {}
    for separator in separators:
        rows = itertools.islice(_rows(text, separator, strict=False), header.SEARCHED_ROWS)
        tops[separator] = [(line, _uncommented(cells, separator)) for line, cells in rows]
    likeliest = max(tops, key=lambda separator: _evidence(tops[separator], separator))
    for separator in [likeliest] if settings.time is False else separators:
        if (position := header.find_header(tops[separator], settings)) is not None:
            return separator, position
    raise header.no_header(tops[likeliest], settings)


def _evidence(rows: list[Row], separator: str) -> tuple[bool, int]:
    """Whether it splits a row of words as wide as the row below, and how many numbers it finds."""
    splits = any(
        len(above) == len(below) > 1 and not any(map(is_number, above))
        for (_, above), (_, below) in itertools.pairwise(rows)
        if any(map(is_number, below))
    )
    numbers = sum(is_number(cell) for _, cells in rows for cell in cells)
    return splits, numbers if splits or separator == "\t" else 0


def _rows(text: str, separator: str, *, strict: bool) -> Iterator[Row]:
    """The rows that are not empty. With ``strict``, a quote left open is an error."""
    if separator == " ":
        text = re.sub(r"[^\S\n]+", " ", text).replace(" \n", "\n").rstrip(" ")
    reader = csv.reader(io.StringIO(text + "\n"), delimiter=separator, skipinitialspace=True)
    line, last = 1, text.count("\n") + 1
    try:
        for cells in reader:
            # An open quote swallows the rest of the file, or all up to the next quote.
            if strict and reader.line_num > line and _swallows(cells, reader.line_num >= last):
                raise csv.Error("a quote is not closed")
            if any(tidied := [tidy(cell) for cell in cells]):
                yield line, list[Cell](tidied)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"cannot be split into cells at line {line}: {error}.") from None


def _swallows(cells: list[str], at_end: bool) -> bool:
    rows_of_numbers = any(re.search(r"\n[\d.]+[,;\t|] ?-?[\d.]+[,;\t|]", cell) for cell in cells)
    return rows_of_numbers or (at_end and cells[-1].endswith("\n"))


def _limited(rows: Iterator[Row]) -> list[Row]:
    kept, width = [], 0
    for row in rows:
        kept.append(row)
        width = max(width, len(row[1]))
        if len(kept) * width > MAX_CELLS:
            raise _too_many()
    return kept


def _too_many() -> InputError:
    return InputError(f"has more than the limit of {MAX_CELLS:,} cells.")


def _refuse_too_many(text: str, separator: str) -> None:
    """Before any cell is made. Like `_limited`, it takes every row to be as wide as the widest."""
    if (text.count("\n") + 1) * (text.count(separator) + 1) <= MAX_CELLS:
        return
    plain = re.sub(r'"[^"]*"', "x", text) if '"' in text else text
    signs = np.frombuffer(plain.encode(errors="replace") + b"\n", np.uint8)
    if not separator.isascii():
        return
    filled, breaks = (signs > ord(" ")) & (signs != ord(separator)), signs == ord("\n")
    parting = (
        np.append(False, filled[:-1]) & ~filled if separator == " " else signs == ord(separator)
    )
    starts = np.append(0, np.flatnonzero(breaks)[:-1] + 1)
    used = np.logical_or.reduceat(filled, starts)
    widths = np.add.reduceat(parting, starts, dtype=np.int32)[used] + (separator != " ")
    # What stands above the header does not count.
    body = widths[min(header.SEARCHED_ROWS, len(widths) // 2) :]
    if len(body) * int(body.max(initial=0)) > MAX_CELLS:
        raise _too_many()


def _uncommented(cells: list[Cell], separator: str) -> list[Cell]:
    """NumPy and gnuplot write the header as a comment: ``# t x y``."""
    first = str(cells[0])
    if not first.startswith("#"):
        return cells
    if first == "#" and separator == " " and len(cells) > 1:
        return cells[1:]
    return [first.lstrip("# "), *cells[1:]]


def _has_row_names(rows: list[Row], text: str, separator: str) -> bool:
    """R's ``write.table`` gives no header to its first column, which names the rows."""
    width, body = len(rows[0][1]), [cells for _, cells in rows[1:]]
    if not body or any(len(cells) != width + 1 for cells in body):
        return False
    names = [str(cells[0]) for cells in body]
    if len(set(names)) < len(names) or not any(cells[-1] for cells in body):
        return False
    line = text.split("\n", rows[1][0])[rows[1][0] - 1]
    if line.lstrip().startswith('"') and not line.rstrip().endswith('"'):
        return True
    # Between commas, the surplus cell could as well come from a decimal comma.
    counted = separator != "," and set(names) == {str(row + 1) for row in range(len(names))}
    return counted or not any(map(header.looks_like_time, names))


def _check_widths(rows: list[Row], table: DataTable, separator: str) -> None:
    width = len(rows[0][1])
    data = set(table.lines)
    for line, cells in rows[1:]:
        if line not in data:
            continue
        if separator == " " and len(cells) != width:
            remedy = "Between spaces, write NA for a missing value, and quote text with spaces."
        elif any(cells[width:]) and separator == ",":
            remedy = 'With decimal commas, separate the cells by ";". Quote text that has commas.'
        elif any(cells[width:]):
            remedy = 'Name every column, or if the gaps only align them, set separator = " ".'
        else:
            continue
        raise InputError(
            f"has {len(cells)} cells at line {line}, but {width} in its header. {remedy}"
        )
