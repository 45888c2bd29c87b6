"""Waiting for storage that is away. Requests are repeated; sampling goes on meanwhile."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from abcdist.errors import InputError

logger = logging.getLogger("abcdist")

Answer = TypeVar("Answer")

_PATIENCE_VARIABLE = "ABCDIST_OUTAGE_SECONDS"
_WRITERS_PATIENCE = 1800.0  # seconds
_READERS_PATIENCE = 15.0  # a person is waiting, and loses nothing by asking again
_QUIET_SECONDS = 2.0  # of trouble, before it is worth a message
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0


class Unavailable(OSError):
    """The request may well succeed if it is made again."""


class Outages:
    """Shared by the threads that use one store, so that an outage has one clock and one message."""

    def __init__(self, location: str) -> None:
        self._location, self._patience = location, _READERS_PATIENCE
        self._since: float | None = None
        self._announced = False
        self._lock = threading.Lock()

    def wait_as_writer(self) -> None:
        self._patience = _writers_patience()

    def wait_as_reader(self) -> None:
        self._patience = min(self._patience, _READERS_PATIENCE)

    def outlast(self, request: Callable[[], Answer]) -> Answer:
        pause, first_failure = _FIRST_PAUSE, math.inf
        while True:
            try:
                answer = request()
            except Unavailable as error:
                # Its own clock too, since other requests may succeed while this one never does.
                first_failure = min(first_failure, time.monotonic())
                self._failed(error, first_failure)
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self._succeeded()
                return answer

    def _failed(self, error: Unavailable, first_failure: float) -> None:
        with self._lock:
            self._since = min(first_failure, self._since or math.inf)
            seconds = time.monotonic() - self._since
            if seconds >= self._patience:
                raise OSError(f"{error}, and that has lasted {seconds:.0f} s") from error
            if seconds >= _QUIET_SECONDS and not self._announced:
                self._announced = True
                logger.warning(
                    "%s is unavailable: %s. Trying again for up to %g s. Any sampling goes on, "
                    "and is saved when the storage is back.",
                    *(self._location, error, self._patience),
                )

    def _succeeded(self) -> None:
        with self._lock:
            if self._announced and self._since is not None:
                seconds = time.monotonic() - self._since
                logger.info("%s is back after %.0f s.", self._location, seconds)
            self._since, self._announced = None, False


def _writers_patience() -> float:
    text = os.environ.get(_PATIENCE_VARIABLE, str(_WRITERS_PATIENCE))
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"{_PATIENCE_VARIABLE} is {text!r}. Give a number of seconds, or inf.")
