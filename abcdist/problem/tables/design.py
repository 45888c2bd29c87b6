"""The columns that say how a row was measured: its condition, and the model's inputs."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Flags, Floats, Integers
from abcdist.errors import InputError
from abcdist.models.experiments import Experiment, label_key, label_text, labels_like
from abcdist.problem.tables.columns import Outputs
from abcdist.problem.tables.numbers import is_missing, is_numeric, read_numbers
from abcdist.problem.tables.options import ReadOptions
from abcdist.problem.tables.table import (
    Column,
    DataTable,
    apart_from,
    find,
    fold,
    listed,
    matches,
    without_unit,
)

_GROUPS = re.compile(
    r"(.*condition|group|grp|treatment|arm|cohort|experiment|strain|genotype|mutant|variant|"
    r"cell(line|type)|patient|subject|individual|animal|mouse|donor|region|site|country|county|"
    r"location|drug|dose|stimulus|sex|batch)s?(id|name|no|number)?"
)
_NOT_GROUPS = re.compile(
    r"|#|nr\.?|no\.|unnamed:\d+|\.\.\.\d+|index|row(names?)?|(rep|replicate|repeat|run)(id|no)?|"
    r"(note|comment|remark|unit|flag)s?|sd|se|sem|std|stdev|sigma|error|(noise|observable)parameters"
)


@dataclass(frozen=True)
class DesignColumns:
    condition: Column | None
    inputs: Mapping[str, Column]  # each of whose values is an experiment
    row_inputs: Mapping[str, Column]
    declared: tuple[str, ...]

    @classmethod
    def of(cls, table: DataTable, settings: ReadOptions, outputs: Outputs) -> DesignColumns:
        condition = (
            find(settings.condition, table.columns, "condition") if settings.condition else None
        )
        free = apart_from(table.columns, [condition] if condition else [])
        uses = outputs.uses([column.name for column in free])
        inputs = {name: find(name, table.columns, "inputs") for name in settings.inputs or ()}
        declared = tuple(sorted(inputs))
        # A column of labels that are numbers may be an input too.
        inputs |= _used(uses.dynamics - inputs.keys(), table.columns, inputs, settings, outputs)
        rows = _used(uses.observe - inputs.keys(), table.columns, inputs, settings, outputs)
        return cls(condition, dict(sorted(inputs.items())), rows, declared)

    @property
    def numeric(self) -> list[Column]:
        return [*self.inputs.values(), *self.row_inputs.values()]

    @property
    def columns(self) -> list[Column]:
        return [self.condition, *self.numeric] if self.condition else self.numeric

    def experiments(
        self, table: DataTable, used: Flags, mark: str, settings: ReadOptions, outputs: Outputs
    ) -> tuple[tuple[Experiment, ...], Integers]:
        """In their order, and the number of each row's. That is -1 for a row that is in none.

        ``used`` marks the rows that have a value, and so need an experiment.
        """
        labels = [""] * len(used)
        if self.condition:
            labels = _labels(self.condition, used, outputs.conditions)
        values, complete = [], used | np.array([bool(x) or not self.condition for x in labels])
        for name, column in self.inputs.items():
            values.append(read_numbers(column, mark, settings))
            if (empty := used & np.isnan(values[-1])).any():
                raise column.error(int(empty.argmax()), f"but the model needs {name} in every row.")
            complete &= ~np.isnan(values[-1])
        own = [
            Experiment(label, tuple(zip(self.inputs, row, strict=True)))
            for label, *row in zip(labels, *(each.tolist() for each in values), strict=True)
        ]
        ordered = sorted({own[row] for row in np.flatnonzero(used)}, key=Experiment.order)
        numbers = {experiment: number for number, experiment in enumerate(ordered)}
        found = np.array([numbers.get(experiment, -1) for experiment in own])
        return tuple(ordered), np.where(complete, found, -1)


def _used(
    names: frozenset[str],
    columns: Sequence[Column],
    taken: Mapping[str, Column],
    settings: ReadOptions,
    outputs: Outputs,
) -> dict[str, Column]:
    """The columns of numbers that have these names, and are not stated to be observations."""
    stated = (
        settings.columns.values() if isinstance(settings.columns, Mapping) else settings.columns
    )
    reserved = {*outputs.known, *(stated or ()), *(settings.long or ())}
    free = [c for c in apart_from(columns, taken.values()) if c.name not in reserved]
    found = {}
    for name in sorted(names):
        own = [c for c in free if c.name == name or c.name not in names]
        places = matches(name, [column.name for column in own])
        if len(places) > 1:
            both = listed([own[place].name for place in places])
            raise InputError(f"has several columns that the model's {name!r} could mean: {both}.")
        if places and (is_numeric(own[places[0]], settings) or not settings.condition):
            found[name] = own[places[0]]
    return found


def _labels(column: Column, used: Flags, known: Sequence[str]) -> list[str]:
    """Each row's label, as the models spell it. One such as ``none`` is no missing value here."""
    texts = [label_text(cell) for cell in column.cells]
    meanings: dict[str, str] = {"": ""}
    unknown: dict[str, str] = {}
    for row, text in enumerate(texts):
        if used[row] and not text:
            raise column.error(
                row, "but its row needs a condition. Fill in the label of every row."
            )
        if text in meanings or not used[row]:
            continue
        if len(found := labels_like(text, known)) > 1:
            raise column.error(row, f"which could be any of {listed(found)}. Spell it exactly.")
        if not found and (other := unknown.setdefault(label_key(text), text)) != text:
            raise column.error(
                row,
                f"and {other!r} above. If they are one condition, spell them alike. If they are "
                "two, give each an entry in the model's conditions.",
            )
        meanings[text] = found[0] if found else text
    return [meanings.get(text, text) for text in texts]


def undeclared_groups(
    table: DataTable,
    columns: Sequence[Column],
    observed: Sequence[Column],
    courses: Sequence[object],
    times: Floats | None,
    settings: ReadOptions,
) -> list[Column]:
    """Those of ``columns`` that seem to tell experiments apart, with a warning for them.

    Rows with the same entry in ``courses`` would be taken for one time course.
    """
    if settings.condition is False:
        return []
    found = [c for c in columns if _looks_like_groups(c, c in observed, courses, times, settings)]
    found.sort(key=lambda column: not _GROUPS.fullmatch(fold(without_unit(column.name))))
    if found:
        table.notice(groups_warning([column.name for column in found]), logging.WARNING)
    return found


def groups_warning(headers: Sequence[str]) -> str:
    others = f" (or {listed(headers[1:], 3)})" if headers[1:] else ""
    return (
        f"the column {headers[0]!r}{others} seems to tell experiments apart, but its rows are "
        f"fitted as one. If they differ, set condition = {headers[0]!r} in [data], or list it in "
        "inputs if it is a number that the model needs. If they do not, set condition = false."
    )


def _looks_like_groups(
    column: Column,
    is_observed: bool,
    courses: Sequence[object],
    times: Floats | None,
    settings: ReadOptions,
) -> bool:
    name = fold(without_unit(column.name))
    named = bool(_GROUPS.fullmatch(name))
    if _NOT_GROUPS.fullmatch(name) or (is_observed and not named):
        return False
    labels = [label_text(cell) for cell in column.cells]
    filled = sum(not is_missing(cell, settings) or cell == "none" for cell in column.cells)
    by_course, by_point = defaultdict(set), defaultdict(set)
    for row, label in enumerate(labels):
        by_course[courses[row]].add(label)
        by_point[courses[row], None if times is None else times[row]].add(label)
    if all(len(own) < 2 for own in by_course.values()) or (
        not named and filled < 0.9 * len(labels)
    ):
        return False
    repeats = 2 * len(set(labels)) <= len(labels)
    pools = any(len(own) > 1 for own in by_point.values())
    if times is None:  # rows that are unlike each other are usual, and are matched by label
        return named and repeats
    if is_observed:
        return pools
    if named:
        return True
    if is_numeric(column, settings):
        return pools and repeats
    in_time = [labels[row] for row in np.argsort(times, kind="stable")]
    interleaved = sum(map(str.__ne__, in_time, in_time[1:])) >= 2 * len(set(labels))
    return (pools and (repeats or not re.search("id$|sample|well", name))) or (
        repeats and interleaved
    )
