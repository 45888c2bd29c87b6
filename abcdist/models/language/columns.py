"""Whether a compiled model can give what is asked of it: the data's columns and times."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import InputError, suggest
from abcdist.models.base import Binding
from abcdist.models.conditions import names_used
from abcdist.models.language.design import Setting
from abcdist.models.language.observe import Observable, matching
from abcdist.models.measurements import Measurements


def columns_of(wanted: Measurements, reported: tuple[str, ...]) -> tuple[str, ...]:
    """Data without names have the columns that the model reports by default."""
    if wanted.names is not None:
        return wanted.names
    if wanted.observable_count != len(reported):
        raise InputError(
            f"reports {len(reported)} columns, but the data has shape {wanted.shape} and does "
            "not name its columns. Name them, or list the observed ones in observe."
        )
    return reported


def observable_for(
    column: str, observe: Mapping[str, Observable], quantities: Collection[str]
) -> Observable:
    known = dict.fromkeys([*observe, *quantities])
    found = matching(column, known)
    if not found:
        raise InputError(
            f"does not produce the data's column {column!r}. {suggest(column, known)} "
            "A column is named after a state, or defined in observe."
        )
    found = [name for name in found if name in observe] or found
    if len(found) > 1:
        raise InputError(
            f"has both {found[0]!r} and {found[1]!r}, so the data's column {column!r} could "
            "be either. Spell the header exactly."
        )
    return observe.get(found[0]) or Observable.of_quantity(found[0])


def check_priors_are_used(
    binding: Binding, used: Collection[str], observe: Mapping[str, Observable]
) -> None:
    """``used`` has the names in the dynamics, and in the columns that are asked for."""
    excused = {*used, *binding.used_by_priors, *names_used(binding.conditions.values())}
    if np.isnan(binding.measurements.values).all():  # a prediction need not be of every column
        excused = excused.union(*(entry.names() for entry in observe.values()))
    for name in (name for name in binding.parameters if name not in excused):
        for column, entry in observe.items():
            if name in entry.names():
                raise InputError(
                    f"is used only by observe.{column}, and the data has no column "
                    f"{column!r}. Rename the column, or remove both.",
                    f"priors.{name}",
                )
        raise InputError(
            "is not used by the model, so the data can say nothing about it. Use it in a "
            "formula, or remove it.",
            f"priors.{name}",
        )


def times_of(wanted: Measurements, settings: Sequence[Setting]) -> list[Floats]:
    """For each experiment."""
    if wanted.times is None:
        raise InputError(
            "gives a time series, but the data has no times. Give the data as a table with a "
            "time column, or add 'times'."
        )
    times, numbers = wanted.times, wanted.experiment_numbers
    rising = (times[1:] >= times[:-1]) | (numbers[1:] > numbers[:-1])
    if not (times.size and (times > -np.inf).all() and rising.all()):
        raise InputError("needs at least one time, all finite or inf, and in rising order.")
    own = [each.astype(np.float64) for each in wanted.experiment_times()]
    for setting, first in zip(settings, (each[0] for each in own), strict=True):
        if first < setting.start:
            raise InputError(
                f"is {setting.start:g}, which is after the first time asked for. "
                f"Set start = {first:g} or less.",
                "start",
            )
    return own
