"""Which call a task is in, and how many it has begun, for another thread to read.

A task that is abandoned gives no result, so this is the only count of its calls.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class RunningCall(NamedTuple):
    age: float  # in seconds
    parameters: str  # in words. Empty for a call on many sets at once


class _Rows(NamedTuple):
    earlier: int  # calls that the task began before these
    names: Sequence[str] = ()
    theta: Any = ()
    cursor: Sequence[int] = (-1,)
    began: float = 0.0


class Meter:
    def __init__(self) -> None:
        self.rows = _Rows(0)  # replaced whole, so a reader needs no lock
        self._seen = 0, 0.0  # a count of calls, and when a reader first saw it

    @property
    def calls(self) -> int:
        rows = self.rows
        return rows.earlier + rows.cursor[0] + 1

    def running_call(self) -> RunningCall | None:
        rows = self.rows
        if (row := rows.cursor[0]) < 0:
            return None
        if self._seen[0] != rows.earlier + row + 1:
            self._seen = rows.earlier + row + 1, time.monotonic() if row else rows.began
        pairs = zip(rows.names, rows.theta[row], strict=False)
        words = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
        return RunningCall(time.monotonic() - self._seen[1], words)


_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metering(meter: Meter) -> Iterator[None]:
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)


@contextmanager
def calling(names: Sequence[str], theta: Any) -> Iterator[list[int]]:
    """Rows of ``theta`` are called in turn. The cursor that this gives starts with the row."""
    meter, cursor = _meter.get() or Meter(), [-1, 0]
    meter.rows = _Rows(meter.calls, names, theta, cursor, time.monotonic())
    try:
        yield cursor
    finally:
        meter.rows = _Rows(meter.calls)


def note_row(row: int) -> None:
    """Move the cursor of `calling`, from further down."""
    if (meter := _meter.get()) and isinstance(cursor := meter.rows.cursor, list):
        cursor[0] = row
