"""Formulas in ``observe`` that use a value of each measurement's own, such as its error bar.

The simulator computes the largest parts that use no such value, and numpy does the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.errors import InputError
from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.expressions.tree import Call, Expression, Name, Number, fold_up, names
from abcdist.models.measurements import Measurements


@dataclass(frozen=True, eq=False)
class RowValues:
    """For each measurement a number, or a parameter where ``columns`` is not -1."""

    numbers: Floats
    columns: Integers | None = None  # of ``theta``

    def take(self, indices: Integers) -> RowValues:
        if self.columns is None or (self.columns[indices] < 0).all():
            return RowValues(self.numbers[indices])
        return RowValues(self.numbers[indices], self.columns[indices])

    def values(self, theta: Floats) -> Floats:
        """A whole array: numpy may round a broadcast one otherwise."""
        if self.columns is None:
            return np.tile(self.numbers, (len(theta), 1))
        values = theta.take(self.columns, axis=1)
        return (
            np.where(given, self.numbers, values) if (given := self.columns < 0).any() else values
        )


def row_inputs(data: Measurements, wanted: Collection[str]) -> dict[str, RowValues]:
    """A measurement that is missing needs no value of its own, and borrows one."""
    own = {name: values for name, values in data.row_inputs.items() if name in wanted}
    if any(np.isnan(values).any() for values in own.values()):
        lent, missing = data.lend_inputs(data).row_inputs, np.isnan(data.values)
        own = {
            n: np.where(missing & np.isnan(values), lent[n], values) for n, values in own.items()
        }
    return {name: RowValues(values) for name, values in own.items()}


@dataclass(frozen=True, eq=False)
class Computed:
    """A formula of signals and of row values, for each measurement of a series."""

    tree: Expression
    signals: Mapping[str, Integers]
    rows: Mapping[str, RowValues]

    def values(self, signals: Floats, theta: Floats) -> Floats:
        """They broadcast to (simulations, measurements)."""
        if (known := self.known) is not None:
            return known
        firsts, copies = self._distinct
        leaves = {n: signals.take(places[firsts], axis=1) for n, places in self.signals.items()}
        leaves |= {name: row.take(firsts).values(theta) for name, row in self.rows.items()}
        values = evaluate(self.tree, leaves)
        return values if copies is None else values.take(copies, axis=1)

    @cached_property
    def _distinct(self) -> tuple[Integers, Integers | None]:
        """The measurements for which it must be computed, and for each measurement its own one."""
        keys = [*self.signals.values(), *(row.numbers for row in self.rows.values())]
        keys += [row.columns for row in self.rows.values() if row.columns is not None]
        _, firsts, copies = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        if len(firsts) == copies.size:
            return np.arange(copies.size), None
        return firsts, copies.ravel() if len(firsts) > 1 else None

    @cached_property
    def known(self) -> Floats | None:
        """Its values, if they follow from the data alone."""
        if self.signals or any(row.columns is not None for row in self.rows.values()):
            return None
        return evaluate(self.tree, {name: row.numbers for name, row in self.rows.items()})


def split(tree: Expression, rows: Collection[str]) -> tuple[Expression, dict[str, Expression]]:
    """``tree`` with a name in place of each largest part that uses none of ``rows``; and those."""
    parts: dict[Expression, str] = {}

    def named(part: Expression) -> Expression:
        if isinstance(part, Number):
            return part
        return Name(parts.setdefault(part, f"signal {len(parts)}"))

    def outer(node: Expression, arguments: list[Expression | None]) -> Expression | None:
        if not isinstance(node, Call):
            return node if isinstance(node, Name) and node.name in rows else None
        if all(argument is None for argument in arguments):
            return None
        pairs = zip(arguments, node.arguments, strict=True)
        return Call(node.operator, tuple(new or named(old) for new, old in pairs))

    rest = fold_up([tree], outer)[0] or named(tree)
    return rest, {name: part for part, name in parts.items()}


def argument_of(
    tree: Expression,
    indices: Integers,
    signals: Callable[[Expression], Integers],
    rows: Mapping[str, RowValues],
    data: Measurements,
) -> Integers | Computed:
    """How the measurements at ``indices`` get a formula's value. ``signals`` finds a part's."""
    own = {name: rows[name].take(indices) for name in names(tree) if name in rows} if rows else {}
    if not own:
        return signals(tree)
    for name, row in own.items():
        if (empty := np.isnan(row.numbers)).any():
            where = data.label(indices[empty.argmax()])
            raise InputError(f"uses {name!r}, but the data give none for {where}. Fill that cell.")
    rest, parts = split(tree, own)
    return Computed(rest, {name: signals(part) for name, part in parts.items()}, own)
