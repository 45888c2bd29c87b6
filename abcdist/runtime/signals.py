"""Ctrl-C and SIGTERM as one exception, so that a run saves its progress on either."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from abcdist.errors import AbcdistError

_RETRY_SECONDS = 0.01  # by when the main thread has left the place that dropped an interrupt


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.number = number


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Handlers that the program has set for itself, and signals that it ignores, are left alone."""
    raised, owner, received = 0, os.getpid(), 0

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal raised, received
        if os.getpid() != owner:  # a fork, such as a worker of the user's own pool
            signal.signal(number, replaced[number])
            signal.raise_signal(number)
            return
        raised, received = raised + 1, number
        # An impatient second Ctrl-C must not cut the saving short. A third may.
        if raised != 2:
            raise Interrupted(number)

    def raise_again(unraisable: Any) -> None:
        """Python drops what is raised in a finaliser, or in a callback from C such as LLVM's."""
        nonlocal raised
        if not isinstance(unraisable.exc_value, Interrupted):
            earlier_hook(unraisable)
            return
        raised = 0
        timers.append(threading.Timer(_RETRY_SECONDS, os.kill, (owner, received)))
        timers[-1].start()

    earlier_hook, timers = sys.unraisablehook, list[threading.Timer]()
    replaced: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                replaced[number] = signal.signal(number, interrupt)
    if replaced:
        sys.unraisablehook = raise_again
    try:
        yield
    except Exception as error:
        # Code that an interrupt has left half done fails in ways of its own.
        if received and not isinstance(error, AbcdistError):
            raise Interrupted(received) from None
        raise
    finally:
        for timer in timers:
            timer.cancel()
        if replaced:
            sys.unraisablehook = earlier_hook
        for number, handler in replaced.items():
            signal.signal(number, handler)
