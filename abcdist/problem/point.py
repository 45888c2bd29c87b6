"""A model at one point of its parameters, which the user gives, and its log likelihood there."""

from __future__ import annotations

import copy
import math
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from abcdist.errors import InputError, SimulatorError, suggest
from abcdist.models.base import Outcome
from abcdist.models.external.randomness import where_random
from abcdist.models.measurements import Measurements
from abcdist.problem.model import Model, runner_of
from abcdist.problem.petab.defaults import statement_in
from abcdist.problem.tables.values import read_values

Values = Mapping[str, float] | str | os.PathLike[str]  # by name, or in a file

_TRIALS = 2  # at the point itself, to see whether the simulator is random there


def model_named(chosen: str | None, models: Mapping[str, Model], place: str) -> str:
    if chosen is None and len(models) > 1:
        raise InputError(f"is needed, as there are several: {', '.join(models)}.", place)
    if chosen is not None and chosen not in models:
        raise InputError(f"is {chosen!r}, which is not a model. {suggest(chosen, models)}", place)
    return chosen or next(iter(models))


def nominal_values(model: Model) -> dict[str, float]:
    """Those that PEtab states for the parameters that have priors."""
    statement = statement_in(model.simulator)
    return {n: v for n, v in statement.nominal.items() if n in model.priors} if statement else {}


def values_for(model: Model, given: Values, place: str) -> dict[str, float]:
    """Checked values for some of the model's parameters and constants."""
    from abcdist.models.language.sbml import SBML

    known = [*model.priors, *model.constants]
    if isinstance(given, str | os.PathLike):
        values: Any = read_values(Path(given), set(known))
        place = f"{place} ({os.fspath(given)})"
    elif hasattr(given, "items"):
        values = given
    else:
        raise InputError("must be values by name, such as {'k': 0.5}, or a file's path.", place)
    has_own = isinstance(model.simulator, SBML)  # it checks names against its file
    for name, value in values.items():
        if name not in known and not has_own:
            raise InputError(
                f"names {name!r}, which is no parameter. {suggest(name, known)}", place
            )
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f"has {name}={value!r}, which is not a finite number.", place)
        if name in model.priors and model.priors[name].discrete and value % 1:
            raise InputError(f"has '{name}={value}', but {name} takes whole numbers.", place)
    return dict(values.items())


def with_constants(model: Model, values: Mapping[str, float]) -> Model:
    """A copy in which those of the values that have no prior are constants."""
    changed = copy.copy(model)
    own = {name: value for name, value in values.items() if name not in model.priors}
    changed.constants = model.constants | own
    if own.keys() & model._stated.constants.keys():
        changed._state_prior(model._stated.descriptions, model.constraints)
    return changed


def log_likelihood_at(
    model: Model, data: Measurements, values: Mapping[str, float], place: str
) -> float:
    """The log density of the data. The priors play no part, so the point may lie outside them."""
    if missing := [name for name in model.priors if name not in values]:
        raise InputError(
            f"gives no value for {', '.join(missing)}. The log likelihood needs every parameter.",
            place,
        )
    theta = np.array([[values[name] for name in model.priors]], dtype=float)
    trials = np.repeat(theta, _TRIALS, axis=0)
    runner = runner_of(
        with_constants(model, values),
        data,
        where_random=lambda outputs: where_random(outputs, tuple(model.priors), trials),
    )
    if obstacle := runner.why_no_likelihood(data.values):
        raise InputError(f"The model has no likelihood, because {obstacle}")
    ran = runner.log_likelihood(theta, data.values)
    if outcome := Outcome(ran.outcomes[0]):
        cause = ran.messages.get(0, "").rstrip() or outcome.name.lower().replace("_", " ")
        raise SimulatorError(
            f"The simulation failed at these values, so it has no log likelihood: {cause}",
            "Look at its output with 'abcdist simulate', or try other values.",
        )
    return float(ran.outputs[0, 0])
