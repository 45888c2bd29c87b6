"""Threads that take turns at Python, and run compiled functions side by side.

numpy gives up the GIL in nearly every operation. Two threads that both do many short ones spend
longer waking each other than working, and are slower than one alone. So a thread keeps its turn
until it calls compiled code. Turns change the speed and never a result.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_TURN = threading.RLock()  # which knows its owner
_LONGEST_WAIT = 0.1  # seconds, after which a thread goes on without a turn


@contextmanager
def taking_turns() -> Iterator[None]:
    try:
        _TURN.acquire(timeout=_LONGEST_WAIT)
        yield
    finally:
        _gave_up_turn()


def out_of_turn(function: Callable[..., None], *arguments: Any) -> None:
    had_turn = _gave_up_turn()
    function(*arguments)
    if had_turn:
        _TURN.acquire(timeout=_LONGEST_WAIT)


def _gave_up_turn() -> bool:
    try:
        _TURN.release()
    except RuntimeError:
        return False
    return True
