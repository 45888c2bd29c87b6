"""The table of steppers, and the choice of one from a model's settings."""

from __future__ import annotations

import reprlib
from dataclasses import asdict, dataclass
from typing import Any

from abcdist.arrays import Floats
from abcdist.errors import InputError, suggest
from abcdist.models.language.formulas import read_number
from abcdist.models.language.system import System, as_differential
from abcdist.models.solvers.differential.dormand_prince import DormandPrince, UntilStiff
from abcdist.models.solvers.differential.rk4 import RungeKutta4
from abcdist.models.solvers.differential.rosenbrock import Rosenbrock
from abcdist.models.solvers.gillespie.exact import Exact
from abcdist.models.solvers.runner import LaneRunner
from abcdist.models.solvers.stepper import Stepper
from abcdist.models.solvers.stochastic.langevin import Langevin
from abcdist.models.solvers.stochastic.leaping import Leaping
from abcdist.models.solvers.stochastic.splitting import Splitting

STEPPERS: dict[str, type[Stepper]] = {
    "auto": UntilStiff,
    "rk45": DormandPrince,
    "stiff": Rosenbrock,
    "rk4": RungeKutta4,
    "gillespie": Exact,
    "tau": Leaping,
    "langevin": Langevin,
}

_LEAST_RTOL = 1e-14  # rounding alone makes errors of nearly this size
_MOST_STEPS = 10**15  # counted in floats, which are exact up to here


@dataclass(frozen=True)
class Solving:
    """A solver's name and settings. None leaves a setting to the solver."""

    solver: str
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None
    step: float | None = None

    @classmethod
    def read(cls, solver: object, **settings: object) -> Solving:
        if not isinstance(solver, str) or solver not in STEPPERS:
            remedy = suggest(str(solver), STEPPERS)
            raise InputError(
                f"is {reprlib.repr(solver)}, which is not a solver. {remedy}", "solver"
            )
        given = {key: _read(key, value) for key, value in settings.items() if value is not None}
        for key in given:
            if key not in STEPPERS[solver].settings:
                users = " or ".join(
                    repr(name) for name in STEPPERS if key in STEPPERS[name].settings
                )
                raise InputError(
                    f"has no effect with solver {solver!r}. Remove it, or choose {users}.", key
                )
        if STEPPERS[solver].needs_step and "step" not in given:
            raise InputError(
                f"is {solver!r}, which needs a step size: add step = 0.01, say.", "solver"
            )
        return cls(solver, **given)

    @property
    def stepper(self) -> type[Stepper]:
        return STEPPERS[self.solver]

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    def settling(self) -> Solving:
        """These settings, or the nearest that can find a steady state."""
        return self if self.stepper.settles else Solving("auto", self.rtol, self.atol)

    def runner(self, system: System, times: list[Floats]) -> LaneRunner:
        if not (self.stepper.counts_events or system.derivatives):
            system = as_differential(system)
        settings = {key: getattr(self, key) for key in self.stepper.settings}
        return LaneRunner(Splitting if system.noise else self.stepper, system, times, **settings)


def _read(key: str, value: object) -> Any:
    number = read_number(value, key)
    if key == "max_steps":
        if not (number.is_integer() and 1 <= number <= _MOST_STEPS):
            raise InputError(f"is {number:g}, but should be a whole number from 1 to 1e15.", key)
        return int(number)
    if key == "rtol" and not _LEAST_RTOL <= number < 1:
        raise InputError(f"is {number:g}, but should be at least {_LEAST_RTOL}, and below 1.", key)
    if number <= 0:
        raise InputError(f"is {number:g}, but should be above 0.", key)
    return number
