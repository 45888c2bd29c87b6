"""Blocks of vectors and the caller's arrays, and loops over them. No index is checked."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from abcdist.jit.vector import BUILDER, ELEMENTS, Vector, convert, lift, llvm_type

_UNROLLED, _UNROLLED_ROWS = 12, 64  # the longest loops that `each` and `each_of` write out


@dataclass(frozen=True)
class Block:
    """Consecutive vectors: ``block[i]`` is one of them, and ``block[i, lane]`` a scalar in it.

    With a ``width`` of 0 it is an array of scalars, which is how the caller's arrays appear.
    """

    code: ir.Value  # points to the first scalar
    kind: str
    width: int

    def __getitem__(self, index: Any) -> Vector:
        address, width = self._address(index)
        return Vector(BUILDER.get().load(address, align=8), self.kind, width)

    def __setitem__(self, index: Any, value: Any) -> None:
        address, width = self._address(index)
        BUILDER.get().store(convert(value, self.kind, width).code, address, align=8)

    def __add__(self, count: Any) -> Block:
        """The block that begins ``count`` entries further on."""
        offset = lift(count * max(self.width, 1))
        return Block(BUILDER.get().gep(self.code, [offset.code], True), self.kind, self.width)

    def _address(self, index: Any) -> tuple[ir.Value, int]:
        builder = BUILDER.get()
        if isinstance(index, tuple):
            return builder.gep((self + index[0]).code, [lift(index[1]).code], True), 0
        pointer = llvm_type(self.kind, self.width).as_pointer()
        return builder.bitcast((self + index).code, pointer), self.width


def scratch(count: int, width: int, kind: str = "float64") -> Block:
    """A block on the stack, to be written before it is read."""
    builder = BUILDER.get()
    with builder.goto_entry_block():
        space = builder.alloca(ir.ArrayType(ELEMENTS[kind], max(count, 1) * max(width, 1)))
        space.align = 64
    return Block(builder.bitcast(space, ELEMENTS[kind].as_pointer()), kind, width)


def allocate(count: int, width: int, kind: str = "float64") -> Block:
    """A block of zeros on the stack."""
    block = scratch(count, width, kind)
    builder, byte, size = BUILDER.get(), ir.IntType(8), lift(8 * count * max(width, 1)).code
    memset = builder.module.declare_intrinsic("llvm.memset", [byte.as_pointer(), size.type])
    start = builder.bitcast(block.code, byte.as_pointer())
    builder.call(memset, [start, byte(0), size, lift(False).code])
    return block


def variable(value: Any) -> Block:
    """A block of one entry, which starts as ``value``: for what a loop or a branch changes."""
    value = lift(value)
    block = scratch(1, value.width, value.kind)
    block[0] = value
    return block


def table(values: Sequence[int]) -> Block:
    """A constant array of integers."""
    return Block(_constant(array("q", values), ELEMENTS["int64"]), "int64", 0)


class Indices:
    """Small whole numbers, read while tracing if the place is known, or else from a table."""

    def __init__(self, values: Sequence[int]) -> None:
        self._values, self._stored = values, None

    def __getitem__(self, place: int | Vector) -> Any:
        if isinstance(place, int):
            return self._values[place]
        builder = BUILDER.get()
        self._stored = self._stored or _constant(array("I", self._values), ir.IntType(32))
        value = builder.load(builder.gep(self._stored, [place.code], True))
        return Vector(builder.zext(value, ELEMENTS["int64"]), "int64", 0)


def _constant(values: array[int], element: ir.Type) -> ir.Value:
    builder, packed = BUILDER.get(), bytearray(values.tobytes())
    form = ir.ArrayType(ir.IntType(8), len(packed))
    stored = ir.GlobalVariable(builder.module, form, builder.module.get_unique_name("table"))
    stored.linkage, stored.global_constant, stored.align = "internal", True, 8
    stored.initializer = ir.Constant(form, packed)
    return stored.bitcast(element.as_pointer())


def each(count: int | Vector) -> Iterator[Any]:
    """`range` for traced functions: written out if it is short, and otherwise a real loop.

    So small models stay in registers, and large ones compile quickly. The body may run only once
    while it is traced, so it must keep its results in blocks, not in Python variables.
    """
    return between(0, count if isinstance(count, int) and count <= _UNROLLED else lift(count))


def between(first: int | Vector, end: int | Vector) -> Iterator[Any]:
    """As `each`, but written out whenever both ends are known while tracing."""
    if isinstance(first, int) and isinstance(end, int):
        yield from range(first, end)
        return
    counter = variable(first)
    with loop() as leave_if:
        index = counter[0]
        leave_if(index >= end)
        yield index
        counter[0] = index + 1


def each_of(rows: Sequence[tuple[int, ...]]) -> Iterator[tuple[Any, ...]]:
    """As `each`, over the rows of a table of indices."""
    if len(rows) <= _UNROLLED_ROWS:
        yield from rows
        return
    stored, columns = table([entry for row in rows for entry in row]), len(rows[0])
    for row in each(len(rows)):
        yield tuple(stored[row * columns + column] for column in range(columns))


def when(condition: Vector) -> AbstractContextManager[Any]:
    """``if`` for traced functions, on a scalar. As with `each`, results must go to blocks."""
    return BUILDER.get().if_then(condition.code)


@contextmanager
def loop(usual_turns: int | None = None) -> Iterator[Callable[[Vector], None]]:
    """``while True`` for traced functions. It gives a function that breaks if a scalar is true.

    Values that are computed before the first such break may be used after the loop.
    ``usual_turns`` is a hint, by which the compiler favours this loop when it gives out registers.
    """
    builder = BUILDER.get()
    start, after = builder.append_basic_block("loop"), builder.append_basic_block("after")

    def leave_if(condition: Vector) -> None:
        rest = builder.append_basic_block("rest")
        branch = builder.cbranch(condition.code, after, rest)
        if usual_turns:
            branch.set_weights([1, usual_turns])
        builder.position_at_end(rest)

    builder.branch(start)
    builder.position_at_end(start)
    yield leave_if
    builder.branch(start)
    builder.position_at_end(after)
