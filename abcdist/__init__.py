"""Fit simulation models to data and choose between them, by ABC SMC.

    model = abcdist.Model(simulate, priors={"mu": "normal(0, 3)"})
    result = abcdist.run(abcdist.Problem(model, observed=1.2), target=0.05, seed=1)
    print(result.summary())

Names are imported on first use, so that a command loads only what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from abcdist._version import __version__
from abcdist.errors import AbcdistError, InputError, SimulatorError

if TYPE_CHECKING:
    from abcdist.analysis.result import Result
    from abcdist.api import load, resume, run
    from abcdist.models.external.command import Command
    from abcdist.models.language.equations import ODE
    from abcdist.models.language.reactions import Reactions
    from abcdist.models.language.sbml import SBML
    from abcdist.problem.model import Model
    from abcdist.problem.petab.simulator import PEtab
    from abcdist.problem.problem import Problem
    from abcdist.runtime.calibration import calibrate
    from abcdist.runtime.jobs.handle import Job, jobs
    from abcdist.runtime.jobs.submission import submit
    from abcdist.runtime.watching import watch

_HOMES = {
    "Model": "problem.model",
    "Problem": "problem.problem",
    "ODE": "models.language.equations",
    "Reactions": "models.language.reactions",
    "SBML": "models.language.sbml",
    "PEtab": "problem.petab.simulator",
    "Command": "models.external.command",
    "run": "api",
    "resume": "api",
    "load": "api",
    "submit": "runtime.jobs.submission",
    "Job": "runtime.jobs.handle",
    "jobs": "runtime.jobs.handle",
    "watch": "runtime.watching",
    "calibrate": "runtime.calibration",
    "Result": "analysis.result",
}

__all__ = [
    "ODE", "SBML", "AbcdistError", "Command", "InputError", "Job", "Model", "PEtab", "Problem",
    "Reactions", "Result", "SimulatorError", "__version__", "calibrate", "jobs", "load", "resume",
    "run", "submit", "watch",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("abcdist.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'abcdist' has no attribute {name!r}")
    return getattr(importlib.import_module(f"abcdist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
