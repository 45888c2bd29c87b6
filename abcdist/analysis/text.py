"""Numbers, names and tables as people read them, on a terminal or in a page."""

from __future__ import annotations

import html
import math
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

MISSING = "-"


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return MISSING
    if 10**digits - 0.5 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def to_precision(value: float | None, spread: float | None) -> str:
    """``value`` to the place of the second digit of ``spread``, however many digits that takes."""
    if value is None or not math.isfinite(value) or not spread or not math.isfinite(spread):
        return number(value)
    place = math.floor(math.log10(spread)) - 1
    size = max(abs(value), spread)
    if 1e-4 <= size < 1e7:
        return f"{value:z,.{max(-place, 0)}f}"
    return f"{value:.{min(math.floor(math.log10(size)) - place, 16)}e}"


def probability(value: float | None) -> str:
    if value is None or math.isnan(value):
        return MISSING
    if value == 0:
        return "0"
    return f"{value:.1e}" if value < 0.001 else f"{value:.3f}"


def percent(share: float) -> str:
    return "under 0.1%" if share < 0.0005 else f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def printable(text: str) -> str:
    """Spell out control characters, which could move a terminal's cursor or reorder a line."""
    return "".join(
        char if char.isprintable() else char.encode("unicode_escape").decode() for char in text
    )


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: frozenset[int] = frozenset({0})  # the columns that are text, and so align left

    def text(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        return "\n".join([printable(self.title), *(self._line(line, widths) for line in lines)])

    def _line(self, cells: list[str], widths: list[int]) -> str:
        line = ""
        for column, (cell, width) in enumerate(zip(cells, widths, strict=True)):
            padding = " " * (width - _width(cell))
            line += "  " + (cell + padding if column in self.words else padding + cell)
        return line.rstrip()

    def html(self) -> str:
        body = "".join(self._row("td", row) for row in self.rows)
        return (
            f'<table><caption style="text-align:left">{escaped(self.title)}</caption>'
            f"<thead>{self._row('th', self.header)}</thead><tbody>{body}</tbody></table>"
        )

    def _row(self, tag: str, cells: Sequence[str]) -> str:
        sides = ["left" if column in self.words else "right" for column in range(len(cells))]
        marked = [
            f'<{tag} style="text-align:{side}">{escaped(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        ]
        return f"<tr>{''.join(marked)}</tr>"


class Shown(ABC):
    """Something made of tables and paragraphs, which prints, and shows in a notebook."""

    @abstractmethod
    def _blocks(self) -> list[Table | str]: ...

    def __repr__(self) -> str:
        return "\n\n".join(
            block.text() if isinstance(block, Table) else _paragraph(block)
            for block in self._blocks()
        )

    def _repr_html_(self) -> str:
        body = "".join(
            block.html()
            if isinstance(block, Table)
            else f"<p>{'<br>'.join(map(escaped, block.splitlines()))}</p>"
            for block in self._blocks()
        )
        # These classes keep a notebook from reading a pair of dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _paragraph(text: str) -> str:
    return "\n".join(
        textwrap.fill(printable(line), 100, break_long_words=False, break_on_hyphens=False)
        for line in text.split("\n")
    )


def escaped(text: str) -> str:
    return html.escape(printable(text))


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)
