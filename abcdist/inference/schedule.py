"""The next level and population size, from the populations so far.

A level is a tolerance, or a temperature. Limits play no part here. So a run that a limit stopped,
and that is resumed with more room, ends as if it had never stopped.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from abcdist.inference.population import History, Population
from abcdist.inference.stopping import Stop
from abcdist.problem.bound import BoundProblem
from abcdist.problem.settings import Settings

_KEPT_SHARE = 0.4  # of a population's weight under the next tolerance: enough to fit a kernel to
_PLATEAU = 0.01  # distances that span less than this share of the way to the goal have stalled
_EXPLORATION_SIZE = 30  # few, since better particles are rare on a plateau
_FLAT = 1e-3  # distances that span less than this share of the tolerance cannot be lowered further


@dataclass(frozen=True)
class Step:
    level: float
    size: int
    last: bool = False
    quota: int | None = None  # simulations to spend, in place of a level that is fixed in advance
    exploring: bool = False  # the particles may be stuck at a local optimum
    on_plateau: bool = False  # the last population's distances were all much the same


class Levels(Protocol):
    """What a schedule needs to know of a target."""

    @property
    def has_pilot(self) -> bool: ...
    def goal(self, settings: Settings) -> float | None: ...
    def step_towards(self, goal: float, latest: Population, size: int) -> Step | None: ...
    def describe_goal(self, level: float) -> str: ...


class Schedule(ABC):
    """``final_size`` is the number of particles in the last population."""

    def __init__(self, problem: BoundProblem, target: Levels, final_size: int) -> None:
        self.problem, self.target, self.final_size = problem, target, final_size

    @abstractmethod
    def next_step(self, history: History) -> Step | Stop: ...

    @property
    def working_size(self) -> int:
        """Enough particles to shape the next kernels, and to keep hold of a minor mode.

        A Gaussian in d dimensions has d (d + 3) / 2 unknowns, and each gets 20 particles.
        """
        sizes = [len(model.prior) for model in self.problem.models]
        needed = sum(200 + 10 * size * (size + 3) for size in sizes)
        return min(self.final_size, max(400, needed, self.final_size // 10))


class OpenEnded(Schedule):
    """With no goal, full-sized populations step down until a limit stops them."""

    def next_step(self, history: History) -> Step | Stop:
        if not history:
            return Step(math.inf, self.final_size)
        latest, tolerance = history[-1], _quantile(history[-1])
        if tolerance is None or np.ptp(latest.distances) <= _FLAT * tolerance:
            reason = f"the tolerance stopped falling, at {latest.distances.max():.6g}"
            return Stop(reason, reached=True)
        return Step(tolerance, self.final_size, last=True)


class Direct(Schedule):
    """Straight to the goal, in one step. Subclasses take steps on the way."""

    def next_step(self, history: History) -> Step | Stop:
        goal = self.target.goal(self.problem.settings)
        assert goal is not None
        final = Step(goal, self.final_size, last=True)
        if not history or history[-1].tolerance > goal:
            return self._on_the_way(history, goal) or final
        if self._needs_another(history):
            return final
        return Stop(f"reached {self.target.describe_goal(history[-1].tolerance)}", reached=True)

    def _on_the_way(self, history: History, goal: float) -> Step | None:
        return None

    def _needs_another(self, history: History) -> bool:
        """Whether a population that is within the goal is still not the answer."""
        latest, settings = history[-1], self.problem.settings
        remaining = (settings.tolerances or ())[len(history) :]
        repeated = bool(remaining) and latest.tolerance == remaining[0]
        stale = latest.number < self.problem.first_valid_population
        small = len(latest) < self.final_size
        return repeated or stale or small or settings.overshot_by(latest.tolerance)


class Adaptive(Direct):
    """Small populations step down as the target advises, and only the last has the full size."""

    def _on_the_way(self, history: History, goal: float) -> Step | None:
        if not history:
            return Step(math.inf, self.working_size)
        return self.target.step_towards(goal, history[-1], self.working_size)


class Listed(Direct):
    """The user's own list of tolerances."""

    @property
    def _tolerances(self) -> tuple[float, ...]:
        return self.problem.settings.tolerances or ()

    def next_step(self, history: History) -> Step | Stop:
        unlisted_pilot = self.target.has_pilot and self._tolerances[0] < math.inf
        return super().next_step(history[1:] if unlisted_pilot else history)

    def _on_the_way(self, history: History, goal: float) -> Step:
        done = tuple(population.tolerance for population in history)
        if done == self._tolerances[: len(done)]:
            tolerance = self._tolerances[len(done)]
        else:  # the list was changed on resuming
            tolerance = next(tolerance for tolerance in self._tolerances if tolerance < done[-1])
        return Step(tolerance, self.final_size, last=tolerance == goal)


def quantile_step(goal: float, latest: Population, size: int) -> Step | None:
    """Down to a quantile of the last distances (Lenormand, Jabot and Deffuant 2013).

    None if it is time for the last step.
    """
    least, largest = float(latest.distances.min()), float(latest.distances.max())
    tolerance = _quantile(latest)
    if least <= goal and (tolerance is None or tolerance <= goal):
        return None
    if tolerance is not None and largest - least >= _PLATEAU * (largest - goal):
        return Step(tolerance, size)
    if len(latest) < size and least < latest.tolerance:
        return Step(largest if tolerance is None else tolerance, size, on_plateau=True)
    # The particles lie on a plateau, or at the bottom of a basin that is not deep enough. Ask for
    # a few that are clearly better, from anywhere. If there are none, a limit ends the run.
    below = least - 5 * _PLATEAU * (least - goal)
    below = max(goal, min(below, float(np.nextafter(least, 0))))
    return Step(below, min(size, _EXPLORATION_SIZE), exploring=True, on_plateau=True)


def _quantile(population: Population) -> float | None:
    """A distance that keeps about the usual share, and is below the last tolerance despite ties."""
    order = np.argsort(population.distances, kind="stable")
    distances, below = population.distances[order], np.cumsum(population.weights[order])
    # Keep 20 to 60% by count, or a few heavy particles would make the step too long or too short.
    rank = np.clip(np.searchsorted(below, _KEPT_SHARE), len(order) // 5, 3 * len(order) // 5)
    lower = distances[distances < min(population.tolerance, distances[-1])]
    return float(min(distances[rank], lower[-1])) if len(lower) else None
