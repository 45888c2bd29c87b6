"""The Jacobian's entries that are not zero, and the factors of such a matrix in every lane.

Lanes cannot each choose their own pivots, so pivots are on the diagonal, in an order fixed
beforehand to keep the factors sparse (Markowitz's rule). That is safe for ``J - I / (gamma h)``:
a poor pivot spoils the error estimate, and the shorter step that follows strengthens the diagonal.

Markowitz (1957), The elimination form of the inverse and its application to linear programming,
Management Science 3, 255-269.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

from abcdist.jit.memory import Block, Indices, between, scratch, variable
from abcdist.jit.operations import fma, is_finite, select
from abcdist.jit.vector import Vector, lift
from abcdist.models.language.expressions.algebra import ZERO
from abcdist.models.language.expressions.calculus import gradients
from abcdist.models.language.expressions.tree import Expression, Name
from abcdist.models.language.system import System

Place = tuple[int, int]  # a row and a column

# Multiply-adds that are written out. More would compile slowly, and gain little over a loop.
_UNROLLED_UPDATES, _UNROLLED_ENTRIES = 400, 400


def jacobian(system: System) -> dict[Place, Expression]:
    columns: dict[Expression, int] = {Name(name): k for k, name in enumerate(system.states)}
    return {
        (row, columns[state]): slope
        for row, slopes in enumerate(gradients(system.derivatives, columns))
        for state, slope in slopes.items()
        if slope != ZERO
    }


@dataclass(frozen=True)
class Elimination:
    """The pattern of ``L D U``, with its fill-in. Every list is in the order of the pivots."""

    pivots: list[int]
    lower: list[list[int]]  # for each pivot, the earlier ones that its row has an entry for
    upper: list[list[int]]  # and the later ones, from the last backwards

    @cached_property
    def entries(self) -> list[Place]:
        """As they are stored: ``L`` by rows, ``D``, and ``U`` by rows from the last backwards.

        So a solve reads memory from start to end, and each sum needs its newest term last.
        """
        rows = range(len(self.pivots))
        places = [(row, column) for row in rows for column in self.lower[row]]
        places += [(row, row) for row in rows]
        places += [(row, column) for row in reversed(rows) for column in self.upper[row]]
        return [(self.pivots[row], self.pivots[column]) for row, column in places]

    @property
    def updates(self) -> int:
        """The multiply-adds in a factorisation."""
        return sum(len(self.upper[column]) for row in self.lower for column in row)


def eliminate(size: int, pattern: Iterable[Place]) -> Elimination:
    across: dict[int, set[int]] = {index: set() for index in range(size)}
    down: dict[int, set[int]] = {index: set() for index in range(size)}
    for row, column in pattern:
        if row != column:
            across[row].add(column)
            down[column].add(row)
    lower: dict[int, list[int]] = {index: [] for index in range(size)}
    upper: dict[int, set[int]] = {}
    while across:
        pivot = min(across, key=lambda i: len(across[i]) * len(down[i]))
        rows, columns = down.pop(pivot), across.pop(pivot)
        for row in rows:
            across[row] = (across[row] | columns) - {pivot, row}
            lower[row].append(len(upper))
        for column in columns:
            down[column] = (down[column] | rows) - {pivot, column}
        upper[pivot] = columns
    ranks = {pivot: rank for rank, pivot in enumerate(upper)}
    later = [sorted((ranks[column] for column in row), reverse=True) for row in upper.values()]
    return Elimination(list(upper), [lower[pivot] for pivot in upper], later)


class Factors:
    """Every method is traced. A matrix is a block with a vector for each of the plan's entries."""

    def __init__(self, plan: Elimination) -> None:
        self._plan, self._size = plan, len(plan.pivots)
        self._diagonal = sum(map(len, plan.lower))  # where D begins
        self._pivots = Indices(plan.pivots)
        self._columns = Indices([column for _, column in plan.entries])
        ranks = {pivot: rank for rank, pivot in enumerate(plan.pivots)}
        self._ranks = Indices([ranks[column] for _, column in plan.entries[: self._diagonal]])
        self._lower = _starts(plan.lower, 0)
        self._upper = _starts(plan.upper[::-1], self._diagonal + self._size)

    def factorise(self, matrix: Block, shift: Vector) -> None:
        """Of ``matrix`` less ``shift`` on its diagonal, in place, with the reciprocals of ``D``.

        A row at a time, spread out where it stays in the fastest cache. An infinite slope, such as
        that of ``sqrt(x)`` at 0, counts as 0: error control makes up for it.
        """
        columns, row = self._columns, scratch(self._size, matrix.width)
        for rank in self._rows(self._plan.updates <= _UNROLLED_UPDATES):
            pivot = self._pivots[rank]
            for entries in (self._in_lower, self._in_upper):
                for entry in entries(rank):
                    row[columns[entry]] = finite_or_zero(matrix[entry])
            row[pivot] = finite_or_zero(matrix[self._diagonal + rank]) - shift
            for entry in self._in_lower(rank):
                earlier, value = self._ranks[entry], row[columns[entry]]
                matrix[entry] = value * matrix[self._diagonal + earlier]
                for above in self._in_upper(earlier):
                    column = columns[above]
                    row[column] = fma(-value, matrix[above], row[column])
            matrix[self._diagonal + rank] = reciprocal = 1.0 / row[pivot]
            for entry in self._in_upper(rank):
                matrix[entry] = row[columns[entry]] * reciprocal

    def solve(self, factors: Block, vector: Block) -> None:
        """In place, for the negative of the matrix that was factorised."""
        unrolled = len(self._plan.entries) <= _UNROLLED_ENTRIES

        def reduced(value: Vector, entries: Iterator[Any]) -> Vector:
            total = variable(value)
            for entry in entries:
                total[0] = fma(-factors[entry], vector[self._columns[entry]], total[0])
            return total[0]

        for rank in self._rows(unrolled):
            pivot = self._pivots[rank]
            vector[pivot] = reduced(vector[pivot], self._in_lower(rank))
        for back in self._rows(unrolled):
            pivot = self._pivots[rank := self._size - 1 - back]
            scaled = -factors[self._diagonal + rank] * vector[pivot]
            vector[pivot] = reduced(scaled, self._in_upper(rank))

    def _rows(self, unrolled: bool) -> Iterator[Any]:
        return between(0, self._size if unrolled else lift(self._size))

    def _in_lower(self, rank: Any) -> Iterator[Any]:
        return between(self._lower[rank], self._lower[rank + 1])

    def _in_upper(self, rank: Any) -> Iterator[Any]:
        return between(self._upper[self._size - 1 - rank], self._upper[self._size - rank])


def finite_or_zero(value: Vector) -> Vector:
    return select(is_finite(value), value, 0.0)


def _starts(rows: Sequence[Sequence[int]], first: int) -> Indices:
    return Indices(list(accumulate(map(len, rows), initial=first)))
