"""Ctrl-C and SIGTERM as one exception, so that a run saves its progress on either."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.number = number


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Handlers that the program has set for itself, and signals that it ignores, are left alone."""
    raised, owner = 0, os.getpid()

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal raised
        if os.getpid() != owner:  # a fork, such as a worker of the user's own pool
            signal.signal(number, replaced[number])
            signal.raise_signal(number)
            return
        raised += 1
        # An impatient second Ctrl-C must not cut the saving short. A third may.
        if raised != 2:
            raise Interrupted(number)

    replaced: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                replaced[number] = signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)
