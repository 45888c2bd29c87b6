"""How much work each part does for one model: in full, or so as to fit a budget."""

from __future__ import annotations

import math
from dataclasses import dataclass

# Tempering may take up to the first share of a budget, and the search up to the second.
_TEMPERING, _SEARCH = 0.4, 0.65
_BUDGETED_STEPS = 5  # moves at each temperature, for which a budget's population is sized
_MOST_SEARCH = 4_000_000  # simulations, after which no optimiser is started: a minute or so

# In runs of published models, a likelihood takes about 0.2 microseconds for each operation in the
# study's rates. The plan may not read a clock, so this stands for 10 minutes of one core.
_PLANNED_OPERATIONS = 3e9
_AMPLE = 30_000_000  # simulations, which a run without a budget seldom needs
_LEAST_PLANNED = 20_000  # for each parameter. With fewer, a hard posterior is hopeless


def planned_budget(operations: int, dimensions: int) -> float:
    """For a large study that was given no ``max_simulations``. Infinite for any other."""
    affordable = _PLANNED_OPERATIONS / max(operations, 1)
    budget = float(f"{max(affordable, _LEAST_PLANNED * dimensions):.2g}")
    return budget if budget < _AMPLE else math.inf


@dataclass(frozen=True)
class Effort:
    """A compiled model's simulations take microseconds, so it gets several times more of them."""

    dimensions: int
    compiled: bool
    budget: float  # infinite if there is none
    spent: int  # before this stage

    @property
    def left(self) -> float:
        return self.budget - self.spent

    @property
    def left_for_tempering(self) -> float:
        return _TEMPERING * self.budget - self.spent

    @property
    def left_for_search(self) -> float:
        return min(_SEARCH * self.budget - self.spent, self.left / 2)

    @property
    def particles(self) -> int:
        """For tempering. A covariance needs some tens for each dimension."""
        size = self.dimensions
        full = max(2000, 50 * size) if self.compiled else max(400, 30 * size)
        temperatures = 6 + 4 * math.sqrt(size)  # typical, under a vague prior
        affordable = _TEMPERING * self.budget / (temperatures * _BUDGETED_STEPS)
        return int(min(full, max(affordable, 2 * size + 10)))

    @property
    def most_steps(self) -> int:
        """Moves at one temperature. Particles that have not mixed by then are in separate modes."""
        return (40 if self.compiled else 20) + self.dimensions

    @property
    def optimisers(self) -> int:
        """That run at once. Each takes a few hundred simulations for each dimension."""
        full = max(16, min(128, 1600 // self.dimensions)) if self.compiled else 16
        return int(min(full, max(self.left_for_search, 0) / (300 * self.dimensions)))

    @property
    def most_starts(self) -> int:
        return self.optimisers * (24 if self.compiled else 8)

    @property
    def most_search(self) -> float:
        return min(_MOST_SEARCH, 0.5 * self.left_for_search)

    @property
    def walkers(self) -> int:
        """That explore one mode."""
        full = max(200, 20 * self.dimensions) if self.compiled else max(50, 10 * self.dimensions)
        return int(min(full, max(self.particles / 2, 2 * self.dimensions + 10)))

    def draws(self, wanted: int) -> int:
        """For a pass. Several times the particles wanted, so that those are nearly independent."""
        return max(8000, 3 * wanted) if self.compiled else max(1600, 2 * wanted)
