"""Turn what a user's function returned into numbers in the data's shape, or say why it is not."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import suggest
from abcdist.models.external.matching import (
    TIME_NAMES,
    Unusable,
    aligned,
    folded,
    matched_rows,
    own_times,
    shortened,
)
from abcdist.models.measurements import Measurements

ABSENT = float(np.finfo(float).min)  # marks an output that was left out. NaN would mean a failure


@dataclass(frozen=True, eq=False, kw_only=True)
class NamedOutputs(Measurements):
    """The outputs that the formulas of ``observe`` read, in place of the data's own columns."""

    given: tuple[str, ...]  # the parameters and constants, which need not be returned
    unnamed: tuple[str, ...]  # the columns of an array without names. If empty, it is refused
    inputs: tuple[str, ...] = ()  # the data's columns that observe reads, which it must not return
    lengths: tuple[int, ...] = ()  # that an output may have, where the data's entries differ

    @functools.cached_property
    def _not_plain(self) -> set[str]:
        return {*TIME_NAMES, self.keys.time, *self.inputs}

    def copied(self, result: Any, row: Floats) -> bool:
        """Fill a row from a result that needs no conversion, several times faster than `conform`.

        False if it is not such a result, and then the row means nothing.
        """
        if type(result) is np.ndarray and len(self.unnamed) == 1:
            result = {self.unnamed[0]: result}
        if type(result) is not dict or not self._not_plain.isdisjoint(result):
            return False
        if self.keys.labels and not result.keys() <= set(self.names or ()):
            return False
        names, points, returned = self.names or (), self.rectangle.values.shape[:-1], False
        for place, name in enumerate(names):
            output = result.get(name)
            if type(output) is np.ndarray and output.shape == points and output.dtype == float:
                row[place :: len(names)], returned = output.ravel(), True
            elif name in self.given and name not in result:
                row[place :: len(names)] = ABSENT
            else:
                return False
        return returned


def conform(result: Any, wanted: Measurements, leading: tuple[int, ...] = ()) -> Floats:
    """``result`` as a flat row of outputs, after the ``leading`` axis of a vectorized call."""
    result, shape = aligned(result), wanted.rectangle.shape
    match = matched_rows(result, wanted, shared=isinstance(wanted, NamedOutputs))
    if match is None:
        return _in_shape(result, wanted, leading, shape).reshape(*leading, wanted.size)
    rows, count = match
    values = _in_shape(result, wanted, leading, (count, *shape[1:]))
    return values.take(rows, axis=len(leading)).reshape(*leading, wanted.size)


def _in_shape(
    result: Any, wanted: Measurements, leading: tuple[int, ...], shape: tuple[int, ...]
) -> Floats:
    if isinstance(wanted, NamedOutputs):
        return _named_outputs(result, wanted, leading, shape[:-1])
    if not _has_columns(result):
        return _shaped(_numbers(result), leading, shape)
    if wanted.names is None:
        if hasattr(result, "to_numpy"):
            return _shaped(_numbers(result), leading, shape)
        raise Unusable(
            f"returned a mapping with the keys {list(result.keys())}, but the data has no column "
            f"names. Return {_in_words(leading + shape)}, or give the data as a mapping."
        )
    values = np.empty(leading + shape)
    if wanted.shape is None:
        for name, indices in zip(wanted.names, wanted.series(), strict=True):
            where = f" for column {name!r}"
            entry = _numbers(result[_key(name, result)], where)
            entry = entry.reshape(*leading, -1) if entry.shape[: len(leading)] == leading else entry
            values[..., indices] = _shaped(entry, leading, indices.shape, where)
        return values
    for place, name in enumerate(wanted.names):
        if name not in result and _is_unmeasured(wanted, place):
            values[..., place] = np.nan
        else:
            values[..., place] = _column(result, name, leading, shape[:-1])
    return values


def _is_unmeasured(wanted: Measurements, place: int) -> bool:
    """As a column may be in one experiment of a study."""
    known = ~np.isnan(wanted.values)
    return bool(known.any() and not known[wanted.observables == place].any())


def _named_outputs(
    result: Any, wanted: NamedOutputs, leading: tuple[int, ...], points: tuple[int, ...]
) -> Floats:
    """One number may stand for an output at every point, but not for a whole time series."""
    names = wanted.names or ()
    if not _has_columns(result):
        result = _with_names(_numbers(result), wanted, leading, points)
    if both := [name for name in wanted.inputs if name in result]:
        raise Unusable(
            f"returned {both[0]!r}, which observe reads from the data's column of that name. "
            f'Rename one. If the column measures it, add {both[0]} = "{both[0]}" to observe.'
        )
    values = np.full((*leading, *points, len(names)), ABSENT)
    returned = single = 0
    for place, name in enumerate(names):
        if name in wanted.given and name not in result:
            continue
        where = f" for {name!r}"
        output = _numbers(result[_key(name, result, wanted.given)], where)
        if output.size == 1 or output.shape in (leading, (*leading, 1)):
            single += 1
            output = output.reshape((leading if output.size > 1 else ()) + (1,) * len(points))
        elif output.shape[:-1] == leading and output.shape[-1] in wanted.lengths:
            filler = np.full((*leading, points[0] - output.shape[-1]), np.nan)
            output = np.append(output, filler, axis=-1)
        else:
            output = _shaped(output, leading, points, where)
        values[..., place] = output
        returned += 1
    if not returned:
        raise Unusable(f"returned {list(result.keys())}, none of which observe uses.")
    if single == returned and wanted.times is not None and wanted.times[0] < wanted.times[-1]:
        raise Unusable(f"returned one number for each output, but the data has {points[0]} times.")
    return values


def _with_names(
    values: Floats, wanted: NamedOutputs, leading: tuple[int, ...], points: tuple[int, ...]
) -> Any:
    names = wanted.unnamed
    if len(names) == 1:
        return {names[0]: values}
    if not names:
        used = list(wanted.names or ())
        needed = [name for name in used if name not in wanted.given] or used
        raise Unusable(
            f"returned numbers without names, but observe reads {needed}. "
            "Name the outputs: return a mapping, or print a header line."
        )
    shape = (*points, len(names))
    if values.shape == (np.prod(shape),) and not leading:  # as a program may print them
        values = values.reshape(shape)
    return dict(zip(names, np.moveaxis(_shaped(values, leading, shape), -1, 0), strict=True))


def _column(result: Any, name: str, leading: tuple[int, ...], shape: tuple[int, ...]) -> Floats:
    where = f" for column {name!r}"
    return _shaped(_numbers(result[_key(name, result)], where), leading, shape, where)


def measurements_of(result: Any, vectorized: bool) -> Measurements:
    """What a result reports, as blank measurements, where there are no data to ask for any."""
    if not _has_columns(result):
        return Measurements.blank(_numbers(result).shape[vectorized:])
    names = tuple(result.keys())
    if not names:
        raise Unusable("returned an empty mapping. Return numbers, or a mapping to numbers.")
    others = tuple(name for name in names if name not in TIME_NAMES)
    shapes = {name: _numbers(result[name]).shape[vectorized:] for name in others or names}
    times = own_times(result) if others else None
    if times is not None and times.dtype == float and times.shape == max(shapes.values(), key=len):
        return Measurements.on_grid(np.sort(times), others)
    usual = max(shapes.values(), key=len)
    return Measurements.from_entries({n: np.full(shapes.get(n, usual), np.nan) for n in names})


def _key(column: str, result: Any, given: tuple[str, ...] | None = None) -> Any:
    """The key for a column: its very name, or else the one that differs in case or spacing.

    With ``given``, the names of parameters and constants, it is a name in ``observe``.
    """
    if column in result:
        return column
    keys = list(result.keys())
    alike = [key for key in keys if folded(key) == folded(column)]
    if len(alike) != 1 and given is not None:
        raise Unusable(
            f"returned no output {column!r}, which observe or the data needs, and which is no "
            f"prior or constant. {suggest(column, [*map(str, keys), *given])}"
        )
    if len(alike) != 1:
        known = suggest(column, map(str, keys))
        raise Unusable(f"returned no column {column!r}, which the data has. {known}")
    return alike[0]


def _has_columns(result: Any) -> bool:
    if isinstance(result, np.ndarray | list | tuple):
        return False
    if isinstance(result, Mapping) or hasattr(result, "columns"):
        return hasattr(result, "keys")
    # A pandas Series counts if its index holds names.
    return hasattr(result, "keys") and all(isinstance(key, str) for key in result.keys())  # noqa: SIM118


def _numbers(result: Any, where: str = "") -> Floats:
    try:
        values = np.asarray(result)
        if values.dtype.kind == "O" and not any(
            v is None or isinstance(v, str) for v in values.flat
        ):
            values = values.astype(float)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        hint = " Does it lack a return statement?" if result is None else ""
        raise Unusable(
            f"returned {shortened(result)}{where}, which is not a rectangular array of real "
            f"numbers.{hint}"
        )
    values = values.astype(float, copy=False)
    if isinstance(result, np.ma.MaskedArray):
        return np.where(result.mask, np.nan, values)
    return values


def _shaped(
    values: Floats, leading: tuple[int, ...], shape: tuple[int, ...], where: str = ""
) -> Floats:
    wanted = leading + shape
    if values.shape == wanted:
        return values
    starts_right = values.shape[: len(leading)] == leading
    if starts_right and _without_ones(values.shape) == _without_ones(wanted):
        return values.reshape(wanted)
    hint = ""
    if leading and not starts_right:
        hint = f" With vectorized=True, the first axis runs over the {leading[0]} parameter sets."
    elif values.shape[len(leading) :] == shape[::-1]:
        hint = " Transpose it: times run down the rows."
    raise Unusable(
        f"returned {_in_words(values.shape)}{where}, but the data needs {_in_words(wanted)}.{hint}"
    )


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _in_words(shape: tuple[int, ...]) -> str:
    return f"an array of shape {shape}" if shape else "one number"
