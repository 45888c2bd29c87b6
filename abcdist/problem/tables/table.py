"""Cells under a header: the form that text files, workbooks and data frames all come to."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache

from abcdist.errors import InputError, suggest

MAX_CELLS = 5_000_000

Cell = str | float | datetime | timedelta  # an empty cell is ""
Row = tuple[int, list[Cell]]  # with its number in the file


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: Sequence[Cell]
    lines: Sequence[int]
    line_word: str = "line"

    def error(self, index: int, complaint: str) -> InputError:
        cell = self.cells[index]
        shown = "nothing" if cell == "" else repr(cell[:60]) if isinstance(cell, str) else cell
        place = f"{self.line_word} {self.lines[index]}"
        return InputError(f"has {shown} in column {self.name!r} at {place}, {complaint}")

    def select(self, rows: Sequence[int]) -> Column:
        cells, lines = [self.cells[row] for row in rows], [self.lines[row] for row in rows]
        return Column(self.name, cells, lines, self.line_word)


@dataclass(frozen=True)
class DataTable:
    source: str  # how notices name it
    columns: Sequence[Column]
    time: Column | None
    separator: str = ""
    index: Column | None = None  # that of ``columns`` which was a data frame's index

    @property
    def lines(self) -> Sequence[int]:
        return self.time.lines if self.time else self.columns[0].lines if self.columns else ()

    def notice(self, message: str, level: int = logging.INFO) -> None:
        logging.getLogger("abcdist").log(level, "%s: %s", self.source, message)


def tidy(text: str) -> str:
    """Without the spaces and invisible characters that exports leave around a cell."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f\ufeff]", "", text))
    return text.strip().strip("\0").strip()


@lru_cache(maxsize=16384)
def fold(name: str) -> str:
    """A name, blind to case and spacing."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """``Time (h)``, ``Time [h]`` and ``[ATP] (mM)`` give ``Time`` and ``ATP``."""
    if found := re.fullmatch(r"([^(]+)\([^()]*\)|(.[^\[]*)\[[^\[\]]*\]", name):
        name = (found[1] or found[2]).strip()
    return name[1:-1] if name.startswith("[") and name.endswith("]") else name


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Where ``wanted`` is in ``names``: exactly, else blind to case and spacing, else to units."""
    for form in (str, fold, without_unit, lambda name: fold(without_unit(name))):
        target = wanted if form in (str, without_unit) else fold(wanted)
        if found := [index for index, name in enumerate(names) if name and form(name) == target]:
            return found
    return []


def find(wanted: str, columns: Sequence[Column], setting: str) -> Column:
    """The one column that a setting names."""
    names = [column.name for column in columns]
    found = matches(tidy(wanted), names)
    if not found:
        hint = suggest(wanted, filter(None, names))
        raise InputError(f"has no column {wanted!r}, which the setting {setting} names. {hint}")
    if len(found) > 1:
        both = listed([names[index] for index in found])
        raise InputError(f"has several columns that {wanted!r} could mean: {both}. Rename one.")
    return columns[found[0]]


def apart_from(columns: Iterable[Column], others: Iterable[Column]) -> list[Column]:
    excluded = set(others)
    return [column for column in columns if column not in excluded]


def listed(items: Sequence[object], most: int = 10) -> str:
    return ", ".join(map(repr, items[:most])) + (", ..." if len(items) > most else "")
