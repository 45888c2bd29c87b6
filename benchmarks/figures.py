"""What every benchmark returns, and how it is printed."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """One measured value, beside its target if it has one."""

    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""  # the measurements behind a ratio

    def __str__(self) -> str:
        verdict = ""
        if self.at_least is not None:
            verdict = f"target >= {self.at_least:g}: {_met(self.value >= self.at_least)}"
        if self.at_most is not None:
            verdict = f"target <= {self.at_most:g}: {_met(self.value <= self.at_most)}"
        value = f"{self.value:,.0f}" if self.value >= 1000 else f"{self.value:.3g}"
        return f"{self.name:<62} {value:>9}  {verdict:<26} {self.detail}".rstrip()


def _met(condition: bool) -> str:
    return "met" if condition else "MISSED"


def best_of(repeats: int, work: Callable[[], object]) -> float:
    """The least wall time, in seconds, of several calls."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def show(figures: Iterable[Figure]) -> None:
    for figure in figures:
        print(figure, flush=True)
