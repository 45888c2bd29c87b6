"""Which columns are observations, and of what.

A column that the models produce is used. Any other is skipped with a notice, unless it holds
numbers while one of the models' quantities has no column: it may well be meant as that one's data.
"""

from __future__ import annotations

import difflib
import logging
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from abcdist.errors import InputError
from abcdist.models.base import Uses
from abcdist.problem.tables.numbers import is_missing, is_numeric
from abcdist.problem.tables.options import ReadOptions
from abcdist.problem.tables.table import (
    Column,
    DataTable,
    apart_from,
    find,
    fold,
    listed,
    without_unit,
)

_LABELS = re.compile(
    r"|#|nr\.?|no\.|unnamed:\d+|\.\.\.\d+|index|id|row(names?)?|rep|replicate|sample(id)?|well"
)
_VARIABLES = {"variable", "var", "name", "species", "observable", "observableid", "quantity", "key"}
_VALUES = {"value", "values", "measurement"}


@dataclass(frozen=True)
class Outputs:
    """What the models can give."""

    produces: Callable[[str], bool] | None = None
    known: tuple[str, ...] = ()  # those that they report by default, in their order
    uses: Callable[[Collection[str]], Uses] = lambda headers: Uses()  # and do not define
    conditions: tuple[str, ...] = ()  # the labels that they have entries for

    @property
    def named(self) -> bool:
        """False if they accept any name, as users' functions do: then position carries meaning."""
        return self.produces is not None and not self.produces("")

    def name_for(self, header: str) -> str | None:
        """The models' own spelling of a header, or None if they do not produce it."""
        for name in filter(None, (header, without_unit(header))):
            if name in self.known:
                return name
            alike = [known for known in dict.fromkeys(self.known) if fold(known) == fold(name)]
            if len(alike) > 1:
                raise InputError(
                    f"has a column {header!r}, which could be any of {listed(alike)}. Say which, "
                    f"as in columns = {{ {alike[0]} = {header!r} }}."
                )
            if alike or (self.produces and self.produces(name)):
                return alike[0] if alike else name
        return None

    def rank(self, name: str) -> tuple[int, str]:
        return self.known.index(name) if name in self.known else len(self.known), fold(name)


def long_format(
    table: DataTable, settings: ReadOptions, outputs: Outputs
) -> tuple[Column, Column] | None:
    """The columns of names and of values, if the table has one observation to a row."""
    if settings.long:
        variable, value = (find(name, table.columns, "long") for name in settings.long)
        return variable, value
    if outputs.named and any(outputs.name_for(column.name) for column in table.columns):
        return None
    numeric = [column for column in table.columns if is_numeric(column, settings)]
    texts = apart_from(table.columns, numeric)
    measured = [column for column in numeric if not _is_label(column)]
    values = [column for column in measured if fold(without_unit(column.name)) in _VALUES]
    variables = [column for column in texts if fold(column.name) in _VARIABLES]
    if outputs.named:
        values = values or measured
        naming = [c for c in texts if any(outputs.name_for(str(cell)) for cell in set(c.cells))]
        variables = naming or variables
    if len(variables) == len(values) == 1:
        return variables[0], values[0]
    if outputs.named and variables and values:
        raise InputError(
            "seems to have one observation to a row. Name the columns of names and of values, "
            f"as in long = [{variables[0].name!r}, {values[0].name!r}]."
        )
    return None


def choose(
    table: DataTable, columns: Sequence[Column], settings: ReadOptions, outputs: Outputs
) -> dict[str, Column]:
    """The observed columns in their final order, under the models' names for them."""
    if settings.columns is not None:
        return _stated(columns, settings.columns, outputs)
    filled = [c for c in columns if not all(is_missing(cell, settings) for cell in c.cells)]
    if outputs.named:
        chosen = _produced(filled, outputs)
    else:
        measured = [c for c in filled if not _is_label(c) and c is not table.index]
        chosen = _unique([(c.name, c) for c in measured if is_numeric(c, settings)])
    others = [c for c in apart_from(filled, chosen.values()) if c is not table.index]
    if outputs.named:
        _refuse_misspelt([c for c in others if is_numeric(c, settings)], chosen, outputs)
    if not chosen:
        raise _nothing_usable(filled, outputs)
    report_skipped(table, others, settings)
    if empty := [column.name for column in apart_from(columns, filled) if column.name]:
        table.notice(f"skipped column {listed(empty)}: no values.", logging.WARNING)
    return chosen


def report_skipped(table: DataTable, columns: Sequence[Column], settings: ReadOptions) -> None:
    for column in apart_from(columns, [table.index] if table.index else []):
        name = f"column {column.name!r}" if column.name else "a column without a name"
        # Only the first column may name the rows without having a name itself.
        labels = _is_label(column) and (column.name or column is table.columns[0])
        if is_numeric(column, settings) and not labels:
            table.notice(f"skipped {name}, whose numbers no model produces.", logging.WARNING)
        elif any(cell != "" for cell in column.cells):
            table.notice(f"skipped {name}, which holds notes or labels.")


def _is_label(column: Column) -> bool:
    return bool(_LABELS.fullmatch(fold(column.name)))


def _stated(
    columns: Sequence[Column], stated: Sequence[str] | Mapping[str, str], outputs: Outputs
) -> dict[str, Column]:
    pairs = stated.items() if isinstance(stated, Mapping) else [(name, name) for name in stated]
    chosen = []
    for name, header in pairs:
        spelling = outputs.name_for(name) if outputs.named else name
        if spelling is None:
            raise InputError(
                f"cannot be used for {name!r}, which the setting columns names: "
                f"the models produce {listed(outputs.known) or 'no such thing'}."
            )
        chosen.append((spelling, find(header, columns, "columns")))
    return _unique(chosen)


def _produced(columns: Sequence[Column], outputs: Outputs) -> dict[str, Column]:
    exact = {column.name for column in columns}
    pairs = [
        (name, column)
        for column in columns
        if (name := outputs.name_for(column.name)) and (name == column.name or name not in exact)
    ]
    return _unique(sorted(pairs, key=lambda pair: outputs.rank(pair[0])))


def _unique(pairs: Sequence[tuple[str, Column]]) -> dict[str, Column]:
    chosen: dict[str, Column] = {}
    for name, column in pairs:
        if name in chosen:
            raise InputError(
                f"has two columns for {name!r}: {chosen[name].name!r} and {column.name!r}. "
                "Rename one, or if they are replicates, give them as rows with the same time."
            )
        chosen[name] = column
    return chosen


def _refuse_misspelt(columns: list[Column], chosen: Mapping[str, Column], outputs: Outputs) -> None:
    absent = [name for name in outputs.known if name not in chosen]
    for column in columns:
        if not absent or not chosen or _is_label(column) or _counts_rows(column):
            continue
        header = fold(without_unit(column.name))
        meant = max(absent, key=lambda name: _likeness(header, fold(name)))
        raise InputError(
            f"has a column {column.name!r}, which no model produces. Did you mean {meant!r}? "
            f"Rename it, or to leave it out, set columns = {list(chosen)!r}. If it tells "
            f"experiments apart, set condition = {column.name!r}, or use it in the model."
        )


def _counts_rows(column: Column) -> bool:
    cells = {str(cell).removesuffix(".0") for cell in column.cells}
    rows = len(column.cells)
    return rows > 3 and any(cells == set(map(str, range(first, first + rows))) for first in (0, 1))


def _likeness(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first, second).ratio()


def _nothing_usable(columns: Sequence[Column], outputs: Outputs) -> InputError:
    names = [column.name for column in columns if column.name]
    if not outputs.named or not names:
        return InputError("has no named column of numbers to compare with the model.")
    example = outputs.known[0] if outputs.known else "x"
    produced = f" The models produce {listed(outputs.known)}." if outputs.known else ""
    return InputError(
        f"has no column that a model produces, only {listed(names)}.{produced} Rename the "
        f"columns, or match them, as in columns = {{ {example} = {names[0]!r} }}."
    )
