"""What to tell the user when their simulator fails."""

from __future__ import annotations

import math
from collections.abc import Sequence

from abcdist.arrays import Floats
from abcdist.errors import SimulatorError
from abcdist.inference.population import Failure
from abcdist.models.base import Outcome
from abcdist.models.external.calls import LIST_IN_FILES
from abcdist.problem.bound import BoundProblem

_WHAT_HAPPENED = {
    Outcome.NOT_FINITE: "gave an output or a distance that is NaN or infinite",
    Outcome.TOO_MANY_STEPS: "needed more than max_steps steps",
    Outcome.INVALID: "met an impossible value (such as a negative rate or delay)",
    Outcome.RAISED: "failed",
    Outcome.CRASHED: "crashed",
    Outcome.TIMED_OUT: "ran past its timeout",
}


def raised(problem: BoundProblem, failure: Failure) -> SimulatorError:
    if failure.message.endswith(LIST_IN_FILES):  # rejecting would hide it, and mend nothing
        return SimulatorError(_account(problem, failure), "Then resume the run.")
    return SimulatorError(
        _account(problem, failure),
        "Repair it and resume the run. Or set inference.on_error to 'reject', to count such "
        "proposals as failures and go on.",
    )


def all_failed(problem: BoundProblem, count: int, failures: Sequence[Failure]) -> SimulatorError:
    example = f" For example:\n{_account(problem, failures[0])}" if failures else ""
    return SimulatorError(
        f"All of the first {count:,} simulations of a generation failed.{example}",
        "Try the model alone with 'abcdist simulate', and check that its priors make sense.",
    )


def first_of_its_kind(problem: BoundProblem, failure: Failure) -> str:
    """In a line or two, for a run that goes on."""
    cause = failure.message.strip().rpartition("\n")[2]
    rest = account(failure.outcome, problem.parameters, failure.parameters, cause)
    return f"A simulation counts as failed. Model {problem.models[failure.model].name!r} {rest}"


def account(
    outcome: int, names: tuple[str, ...], values: Floats | tuple[float, ...], message: str
) -> str:
    """The rest of a sentence about a simulation that failed."""
    head = f"{_WHAT_HAPPENED[Outcome(outcome)]} at {described(names, values)}"
    return f"{head}:\n{message.rstrip()}" if message else f"{head}."


def _account(problem: BoundProblem, failure: Failure) -> str:
    rest = account(failure.outcome, problem.parameters, failure.parameters, failure.message)
    return f"Model {problem.models[failure.model].name!r} {rest}"


def described(names: tuple[str, ...], values: Floats | tuple[float, ...]) -> str:
    """Parameters at full precision, so that a failure can be repeated."""
    pairs = [(name, float(value)) for name, value in zip(names, values, strict=True)]
    shown = [f"{name} = {value!r}" for name, value in pairs if not math.isnan(value)]
    return ", ".join(shown) or "no parameters"
