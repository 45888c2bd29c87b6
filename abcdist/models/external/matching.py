"""Which of a simulator's rows belongs to each row of the data: by time and label, if it gives them.

A simulator may give more rows than the data have, in any order. Its times may differ from the
data's by rounding alone. Dates count from the first, so there its times may also have an offset.
"""

from __future__ import annotations

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.models.experiments import label_key, label_text
from abcdist.models.measurements import SECONDS_PER_UNIT, Measurements

TIME_NAMES = ("t", "time", "Time", "times")

_ARITHMETIC = 2e-7  # relative: what single precision loses
_INCIDENTAL = re.compile(r"rep|replicate|run|id|well|sample(id)?|(note|comment|unit)s?")
_OF_A_GAP = 0.05  # no rounding moves a time by more of the way to its neighbour

Labels = tuple[tuple[str, tuple[Any, ...]], ...]  # for each header, the label of each row


class Unusable(Exception):
    """Its text completes the sentence "The simulator ..."."""


def folded(name: Any) -> str:
    """A column's name without what a match ignores: case, spaces and underscores."""
    return "".join(str(name).replace("_", " ").split()).casefold()


def shortened(result: Any) -> str:
    text = " ".join(repr(result).split())
    return text if len(text) <= 80 else text[:77] + "..."


def aligned(result: Any) -> Any:
    """A mapping of pandas series as one frame, since their indices may be in different orders."""
    if type(result) is dict and result and all(hasattr(v, "to_frame") for v in result.values()):
        first, *others = result.values()
        if all(first.index.equals(other.index) for other in others) or (
            first.index.is_unique and all(set(first.index) == set(other.index) for other in others)
        ):
            return type(first.to_frame())(result, index=first.index)
    return result


def own_times(result: Any, observed: tuple[str, ...] = (), header: str = "") -> Any:
    """The times that a result states, in a column or a pandas index: numbers, dates, or None."""
    names = [name for name in (*TIME_NAMES, header) if name and name not in observed]
    stated = next((found for name in names if (found := _column(result, name)) is not None), None)
    if stated is None and getattr(getattr(_index(result), "dtype", None), "kind", "") == "M":
        stated = result.index
    times = np.asarray(stated)
    if times.ndim != 1 or times.dtype.kind not in "iufMm":
        return None
    return times if times.dtype.kind in "Mm" else times.astype(float)


def matched_rows(result: Any, wanted: Measurements, shared: bool) -> tuple[Integers, int] | None:
    """The result's row for each of the data's, and how many it has. None to take them as they are.

    With ``shared``, one row may serve several replicates.
    """
    array, keys = wanted.rectangle, wanted.keys
    if wanted.shape is None or not hasattr(result, "keys"):
        return None
    times = None if array.times is None else own_times(result, wanted.names or (), keys.time)
    if times is not None and times.dtype.kind in "Mm":
        times = _counted(times, np.asarray(array.times))
    labels = tuple(
        (header, tuple(own))
        for header in keys.labels
        if (own := _labels(result, header, wanted)) is not None
    )
    if not labels and (times is None or np.array_equal(times, np.asarray(array.times))):
        return None
    return _match(wanted, None if times is None else times.tobytes(), labels, shared)


def _index(result: Any) -> Any:
    index = getattr(result, "index", None)
    return None if callable(index) else index


def _column(result: Any, name: str) -> Any:
    if (isinstance(result, Mapping) or hasattr(result, "columns")) and name in result:
        return result[name]
    index = _index(result)
    return index.get_level_values(name) if name in getattr(index, "names", ()) else None


def _labels(result: Any, header: str, wanted: Measurements) -> list[Any] | None:
    index, keys = _index(result), wanted.keys
    names = [*getattr(result, "columns", result.keys()), *getattr(index, "names", ())]
    alike = [name for name in names if isinstance(name, str) and folded(name) == folded(header)]
    if alike and np.ndim(column := _column(result, alike[0])) == 1:
        # Row numbers and notes count only where they agree with the data's.
        stated = set(map(label_key, keys.labels[header]))
        incidental = _INCIDENTAL.fullmatch(folded(header)) or all(map(_is_number, stated))
        agrees = stated <= set(map(label_key, column))
        return list(column) if agrees or header in keys.groups or not incidental else None
    if header != keys.index or index is None or type(index).__name__ == "RangeIndex":
        return None
    # Whole numbers may be what is left of row numbers, and then they label nothing.
    same = set(map(label_key, index)) == set(map(label_key, keys.labels[header]))
    return list(index) if same or index.dtype.kind not in "iu" else None


def _is_number(key: str) -> bool:
    return bool(re.fullmatch(r"[-+.e\d]+", key))


def _counted(times: Any, wanted: Floats) -> Floats:
    """Dates from the first, or durations, in the unit that suits the data's times best."""
    seconds = (times - times.min() if times.dtype.kind == "M" else times) / np.timedelta64(1, "s")
    counts = seconds[:, None] / np.array(list(SECONDS_PER_UNIT.values()))
    return counts[:, np.abs(counts.max(axis=0) - wanted.max()).argmin()].copy()


@functools.lru_cache(256)
def _match(
    wanted: Measurements, times: bytes | None, labels: Labels, shared: bool
) -> tuple[Integers, int]:
    ours: list[list[Any]] = []
    theirs: list[list[Any]] = []
    for header, own in labels:
        stated = wanted.keys.labels[header]
        exact = set(stated) <= set(map(label_text, own))  # 'Aa' and 'aa' may be two genotypes
        form = label_text if exact else label_key
        ours.append(list(map(form, stated)))
        theirs.append(list(map(form, own)))
    if times is not None:
        given, asked = np.frombuffer(times), np.asarray(wanted.rectangle.times)
        ours.append(_same_times(given, asked, wanted.keys.dated is not False).tolist())
        theirs.append(given.tolist())
    if len({len(column) for column in theirs}) > 1:
        raise Unusable("returned times and labels of different lengths.")
    rows = defaultdict(list)
    for row, key in enumerate(zip(*theirs, strict=True)):
        rows[key].append(row)
    keys = list(zip(*ours, strict=True))
    counts, seen, chosen = Counter(keys), Counter[Any](), []
    for row, key in enumerate(keys):
        if len(rows[key]) != counts[key] and not (shared and len(rows[key]) == 1):
            where = [
                f"{name or 'the label'} {wanted.keys.labels[name][row]!r}" for name, _ in labels
            ]
            where += [] if times is None else [f"time {key[-1]:g}"]
            raise Unusable(
                f"gave {len(rows[key]) or 'no'} row{'s' * (len(rows[key]) != 1)} for "
                f"{' and '.join(where)}, but the data have {counts[key]}. Give one for each row of "
                "the data. If rows belong to different experiments, set condition in [data]."
            )
        chosen.append(rows[key][seen[key] % len(rows[key])])
        seen[key] += 1
    return np.array(chosen), len(theirs[0])


def _same_times(given: Floats, asked: Floats, may_shift: bool) -> Floats:
    """For each time that is asked for, the given one that stands for it."""
    own, (distinct, which) = np.unique(given), np.unique(asked, return_inverse=True)
    shifts = [0.0]
    if may_shift and len(own) == len(distinct) and np.isfinite([own[0], distinct[0]]).all():
        shifts.append(own[0] - distinct[0])
    for shift in shifts if len(own) else ():
        with np.errstate(invalid="ignore"):
            nearest = np.searchsorted(own[:-1] / 2 + own[1:] / 2 - shift, distinct)
            nearest = np.where(distinct == np.inf, len(own) - 1, nearest)
            errors = np.where(
                own[nearest] == distinct, 0.0, np.abs(own[nearest] - shift - distinct)
            )
            rounding = np.maximum(_half_units(distinct), _half_units(own)[nearest])
            rounding = np.maximum(rounding, _ARITHMETIC * np.abs(distinct))
            allowed = np.minimum(
                rounding, _OF_A_GAP * np.minimum(_gaps(distinct), _gaps(own)[nearest])
            )
        if ((errors == 0) | (errors <= allowed * (1 + 1e-6))).all():
            return own[nearest][which]
    raise Unusable(
        f"gave the times {shortened(np.sort(given).tolist())}, but the data's are "
        f"{shortened(asked.tolist())}. Simulate at the data's times. If the rows do match one for "
        "one, leave the time column out."
    )


def _gaps(times: Floats) -> Floats:
    """From each to its nearest neighbour, or to 0 if it has none."""
    gaps = np.diff(times)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return np.where(nearest < np.inf, nearest, np.nan_to_num(np.abs(times), posinf=0.0))


def _half_units(times: Floats) -> Floats:
    """Half the last place of each, had all been rounded to so many decimals, or so many digits."""
    written = [Decimal(repr(t)).normalize() for t in np.nan_to_num(times, posinf=0.0).tolist()]
    decimals = max(0, *(-int(each.as_tuple().exponent) for each in written))
    digits = max(len(each.as_tuple().digits) for each in written)
    places = [
        max(-decimals, each.adjusted() - digits + 1) if each else -decimals for each in written
    ]
    return 0.5 * 10.0 ** np.array(places, dtype=float)
