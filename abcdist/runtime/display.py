"""Progress for a person: one live line on a terminal, and plain lines in a log."""

from __future__ import annotations

import contextlib
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from abcdist.inference.population import Population
from abcdist.inference.progress import Progress
from abcdist.jit.cache import is_compiling

_LIVE_SECONDS, _LOG_SECONDS = 0.1, 10.0
_SILENCE_SECONDS = 2.0  # after which a person wonders what is going on


class Display:
    """With no stream it shows nothing."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._live = stream is not None and stream.isatty()
        self._shown = self._asked = time.monotonic()
        self._line_is_open = False
        self._doing: str | Callable[[], str] = ""  # see `during`
        self._lock = threading.RLock()

    def due(self) -> bool:
        self._asked = time.monotonic()
        interval = _LIVE_SECONDS if self._live else _LOG_SECONDS
        return self._stream is not None and self._asked - self._shown >= interval

    def progress(self, progress: Progress) -> None:
        self._line(progress_line(progress))

    def note(self, text: str) -> None:
        with self._lock:
            self.close()
            self._write(text + "\n")

    @contextlib.contextmanager
    def during(self, doing: str | Callable[[], str]) -> Iterator[None]:
        """Say what the block is doing, from another thread, whenever it has long been silent."""
        outer, self._doing = self._doing, doing
        ended = threading.Event()
        if not outer and self._stream is not None:
            self._asked = time.monotonic()
            threading.Thread(target=self._break_silences, args=(ended,), daemon=True).start()
        try:
            yield
        finally:
            with self._lock:
                self._doing = outer
                ended.set()
                if not outer:
                    self.close()

    def turn_to(self, doing: str) -> None:
        """Change what the block of `during` is doing."""
        self._doing, self._asked = doing, time.monotonic()

    def _break_silences(self, ended: threading.Event) -> None:
        topic = ""
        while not ended.wait(_SILENCE_SECONDS / 4):
            with self._lock:
                now, doing = time.monotonic(), self._doing
                if not doing or now - self._asked < _SILENCE_SECONDS:
                    continue
                line = "Compiling" if is_compiling() else doing() if callable(doing) else doing
                earlier, topic = topic, line.partition(":")[0]
                if self._live or topic != earlier or now - self._shown >= _LOG_SECONDS:
                    age = f", {duration(now - self._asked)} so far" if topic == line else ""
                    self._line(line + age)

    def population(self, population: Population, seconds: float) -> None:
        self._asked = time.monotonic()
        if self._stream is None:
            return
        simulations, failed = int(population.simulations.sum()), int(population.failed.sum())
        share = _percent(len(population) / max(simulations, 1))
        made = f"{len(population):,} of {simulations:,} accepted ({share})"
        if population.chains is not None:  # thinned, so their number is not that of the moves
            made = f"chains thinned to {len(population):,}, from {simulations:,} simulations"
        level = "tolerance"
        if (steps := population.moved) is not None:
            level, made = "temperature", f"{len(population):,} particles"
            made += f" moved {steps:,} times" * bool(steps) + f", {simulations:,} simulations"
        self.note(
            f"population {population.number}: {level} {population.tolerance:.6g}, {made}, "
            + (f"{failed:,} failed, " if failed else "")
            + f"ESS {population.ess:,.0f}, {duration(seconds)}"
        )

    def close(self) -> None:
        with self._lock:
            if self._line_is_open:
                self._write("\r\x1b[K")
                self._line_is_open = False

    def _line(self, line: str) -> None:
        with self._lock:
            if self._live:
                self._write("\r\x1b[K" + _within(line, shutil.get_terminal_size().columns - 1))
                self._line_is_open = True
            else:
                self._write(line + "\n")

    def _write(self, text: str) -> None:
        self._shown = time.monotonic()
        if self._stream is not None:
            with contextlib.suppress(OSError):  # a terminal that has gone must not end the run
                self._stream.write(text)
                self._stream.flush()


def progress_line(now: Progress) -> str:
    """What matters most comes first, since a terminal cuts the line at its width."""
    level = f"{'tolerance' if now.wanted else 'temperature'} {now.tolerance:.4g}"
    count = f"{now.simulations:,} simulations"
    if now.accepted < now.wanted:  # a quota soon has its number, and goes on to improve on them
        count = f"{now.accepted}/{now.wanted} particles"
    parts = [count, now.waiting, level] if now.waiting else [level, count]
    if now.failed:
        parts.append(f"{now.failed:,} failed")
    if now.seconds_left is not None:
        parts.append(f"about {duration(now.seconds_left)} left")
    if now.rate is not None:
        parts.append(f"{_rate(now.rate)} sims/s")
    if now.acceptance is not None:
        parts.append(f"{_percent(now.acceptance)} accepted")
    return f"generation {now.generation}: " + ", ".join(parts)


def _within(line: str, width: int) -> str:
    """Without its last parts, as a number that is cut short or loses its label would mislead."""
    return line if len(line) <= width else line[: width + 1].rpartition(",")[0] or line[:width]


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _rate(value: float) -> str:
    for limit, suffix in ((1e6, "M"), (1e3, "k")):
        if value >= 0.9995 * limit:
            return f"{value / limit:.3g}{suffix}"
    return f"{value:.3g}"


def duration(seconds: float) -> str:
    for limit, unit in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * limit:
            return f"{seconds / limit:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{max(seconds, 0.001):.2g} s"
