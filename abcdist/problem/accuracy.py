"""Warn of equations whose computed solution is probably not the one that was meant."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from copy import copy
from typing import Any, cast

import numpy as np

from abcdist.arrays import Floats
from abcdist.models.base import Outcome
from abcdist.models.language.dynamics import Dynamics
from abcdist.models.language.expressions.tree import (
    ARITHMETIC,
    Call,
    Expression,
    Name,
    fold_up,
    walk,
)
from abcdist.models.measurements import Measurements
from abcdist.problem import study
from abcdist.problem.model import Model, runner_of

log = logging.getLogger("abcdist")

_ROWS = 3  # few, since each is solved up to three times
_NOTICEABLE = 0.01  # of an output's largest value, or in the log likelihood
_NOTHING = 1e-30  # far below a molecule in moles or grams. Only data can show that less matters
_TIGHTER = (1e-40, 1e-18)  # the second is for equations whose rounding errors defeat the first


def warn_of_mistakes(models: Mapping[str, Model], data: Measurements | None) -> None:
    """Those that show without simulating."""
    _warn_of_instants(models)
    if data is not None:
        _warn_of_years(models, data)
        for name, model in models.items():
            for doubt in study.doubts(model, data):
                log.warning(f"models.{name}.{doubt}")
            if isinstance(model.simulator, Dynamics):
                for doubt in model.simulator.doubts(data):
                    log.warning(f"models.{name}.{doubt}")


def _warn_of_years(models: Mapping[str, Model], data: Measurements) -> None:
    """With calendar years as times, the default start lies two thousand years before the data."""
    # Years have four digits, and the wait for the first is several times the data's span.
    if data.times is None or not 1000 <= (first := data.times.min()) < np.inf:
        return
    if not first > 5 * np.ptp(data.times[data.times < np.inf]) > 0:
        return
    for name, model in models.items():
        if isinstance(model.simulator, Dynamics) and model.simulator._start == 0:
            log.warning(
                "Model %r starts at time 0, long before the data, which run from %.10g to %.10g. "
                "If its initial values are those of the first row, set start = %.10g. "
                "If these times are dates, give the data a date_format.",
                *(name, first, data.times.max(), first),
            )


def _warn_of_instants(models: Mapping[str, Model]) -> None:
    """A dose written as ``ifelse(t == 5, dose, 0)`` lasts no time, and so adds nothing."""
    for name, model in models.items():
        if not isinstance(simulator := model.simulator, Dynamics):
            continue
        rates = simulator._rates()
        if not rates or "t" in (*model.priors, *model.constants, *simulator._quantities()):
            continue
        for rate in rates:
            tests = [n for n in walk(rate.tree) if isinstance(n, Call) and n.operator == "eq"]
            if any(fold_up([side for test in tests for side in test.arguments], _moves)):
                log.warning(
                    f"models.{name}.{rate.place} compares the time with ==, which holds only for "
                    "an instant, and so changes no state. Make a dose an event, as in "
                    'events = [{ at = 5, set = { x = "x + dose" } }], or give it some duration, as '
                    "in ifelse(5 <= t < 5.01, dose/0.01, 0)."
                )
                break


def _moves(node: Expression, arguments: list[bool]) -> bool:
    """Whether it changes steadily with time, as ``mod(t, 24)`` does and ``floor(t)`` does not."""
    if isinstance(node, Call):
        return node.operator in ARITHMETIC and any(arguments)
    return node == Name("t")


def warn_of_atol(name: str, model: Model, data: Measurements, theta: Floats) -> None:
    if message := doubt_of_atol(name, model, data, theta):
        log.warning("%s", message)


def doubt_of_atol(name: str, model: Model, data: Measurements, theta: Floats) -> str | None:
    """Solve the first few rows again with a far smaller ``atol``, and compare."""
    if not isinstance(simulator := model.simulator, Dynamics) or not len(theta):
        return None
    binding, theta = model._binding(data), np.ascontiguousarray(theta[:_ROWS])
    if (solver_with := simulator.trial_solvers(binding)) is None:
        return None
    seeds, points = np.zeros(len(theta), dtype=np.uint64), len(data.time_points()[0])
    usual = solver_with(None)(theta, seeds)
    solved = (usual.outcomes == Outcome.OK) & np.isfinite(usual.outputs).all(axis=1)
    scale = min(1.0, np.abs(usual.outputs[solved]).max(initial=0.0)) or 1.0
    has_data = bool(np.isfinite(data.values).any())
    for share in _TIGHTER:
        atol = float(f"{max(share * scale, 1e-300):.0e}")
        if not solved.any():
            return None
        tight = solver_with(atol)(theta, seeds)
        both = solved & (tight.outcomes == Outcome.OK) & np.isfinite(tight.outputs).all(axis=1)
        for row in np.flatnonzero(both):
            rough, fine = (ran.outputs[row].reshape(points, -1) for ran in (usual, tight))
            errors = np.abs(rough - fine)
            wrong = errors > _NOTICEABLE * np.abs(fine).max(axis=0)
            wrong &= has_data or errors > _NOTHING
            if wrong.any() and (not has_data or _changes_the_fit(model, atol, data, theta[[row]])):
                time, column = np.unravel_index(np.where(wrong, errors, 0).argmax(), errors.shape)
                return (
                    f"Model {name!r} is not solved accurately: an output is "
                    f"{rough[time, column]:.4g}, but {fine[time, column]:.4g} with a smaller atol. "
                    f"If a very small state matters, set atol = {atol:g} for this model."
                )
        solved &= ~both
    return None


def _changes_the_fit(model: Model, atol: float, data: Measurements, theta: Floats) -> bool:
    """Whether the likelihood moves; or without one, whether outputs move on the data's scale."""
    (_, first), *options = (model.simulator.describe() | {"atol": atol}).items()
    tighter, kind = copy(model), cast(Any, type(model.simulator))
    tighter.simulator = kind(first, **dict(options))
    runners = [runner_of(each, data) for each in (model, tighter)]
    if runners[0].why_no_likelihood(data.values) is None:
        before, after = (runner.log_likelihood(theta, data.values).outputs for runner in runners)
        return not np.allclose(before, after, rtol=0, atol=_NOTICEABLE, equal_nan=True)
    rough, fine = (runner(theta, np.zeros(1, np.uint64)).outputs[0] for runner in runners)
    sizes = np.abs(np.nan_to_num(data.values))
    scales = np.zeros(data.observable_count)
    np.maximum.at(scales, data.observables, sizes)
    scales[scales == 0] = sizes.max() or 1.0  # a column of zeros says nothing of its units
    moved = np.abs(rough - fine) > _NOTICEABLE * scales[data.observables]
    return bool((moved & np.isfinite(data.values)).any())
