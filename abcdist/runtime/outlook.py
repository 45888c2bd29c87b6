"""What can honestly be said of a stage's pace: its rate, the time left, or what it waits for."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

from abcdist.inference.progress import Progress
from abcdist.runtime.dispatcher import Standing
from abcdist.runtime.display import duration

_RATE_SECONDS = 30.0  # the rate is over this long, or over a few simulations if they take longer
_LEAST_SECONDS = 1.0  # of observation, for any figure
# An estimate needs this many new particles, whose rate is then known to a third; or this share.
_LEAST_PARTICLES, _LEAST_SHARE = 10, 0.25
_NOTABLE_SECONDS, _NOTABLE_RATIO = (
    5.0,
    3,
)  # a call is named at this age, and thrice the mean


class Outlook:
    def __init__(self, now: float) -> None:
        self._finished = deque([(now, 0)])  # times, and the simulations finished by then
        self._generation = 0
        # Times and fractions: when this generation was first seen, and when it last advanced.
        self._first = self._latest = now, 0.0

    def add_to(self, progress: Progress, standing: Standing, now: float) -> Progress:
        waiting = standing.obstacle or _awaited_call(standing)
        left = self._seconds_left(progress, standing, now)
        return replace(
            progress,
            rate=self._rate(standing, now),
            seconds_left=None if waiting else left,
            waiting=waiting,
        )

    def _rate(self, standing: Standing, now: float) -> float | None:
        marks, window = self._finished, max(_RATE_SECONDS, 3 * (standing.simulation_seconds or 0))
        if now - marks[-1][0] >= _LEAST_SECONDS:
            marks.append((now, standing.finished))
        while len(marks) > 1 and now - marks[1][0] > window:
            marks.popleft()
        then, finished = marks[0]
        if standing.finished == finished or now - then < _LEAST_SECONDS:
            return None
        return (standing.finished - finished) / (now - then)

    def _seconds_left(self, progress: Progress, standing: Standing, now: float) -> float | None:
        """Work that was done before the generation was first seen took no time here."""
        if progress.generation != self._generation:
            self._generation = progress.generation
            self._first = self._latest = now, progress.fraction
        if progress.fraction != self._latest[1]:
            self._latest = now, progress.fraction
        seconds, share = now - self._first[0], progress.fraction - self._first[1]
        enough = share * progress.wanted >= _LEAST_PARTICLES or share >= _LEAST_SHARE
        if not enough or seconds < _LEAST_SECONDS:
            return None
        left = seconds * max(1 - progress.fraction, 0) / share
        # What has already taken longer than the estimate shows that the pace is no guide.
        age = standing.oldest_call.age if standing.oldest_call else 0
        return left if left >= max(age, now - self._latest[0]) else None


def _awaited_call(standing: Standing) -> str:
    call = standing.oldest_call
    if call is None or call.age < _NOTABLE_SECONDS:
        return ""
    if standing.tasks > 1 and call.age < _NOTABLE_RATIO * (standing.simulation_seconds or 0):
        return ""
    which = "one call" if standing.tasks == 1 else "calls, the oldest"
    at = f" at {call.parameters}" if call.parameters else ""
    return f"waiting for {which} {duration(call.age)} old{at}"
