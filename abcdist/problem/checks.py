"""Checks of single settings, with messages that say what was given and what is wanted."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from abcdist.errors import InputError, suggest


def whole(value: Any, place: str, *, least: int = 1, most: float = math.inf) -> int:
    """A whole number, which may be written as ``1e5``."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not least <= value < math.inf or value != int(value):
        raise InputError(f"is {value!r}, but must be a whole number, at least {least}.", place)
    if value > most:
        raise InputError(f"is {int(value):,}, but the most allowed is {int(most):,}.", place)
    return int(value)


def number(value: Any, place: str, *, zero: bool = False, infinite: bool = False) -> float:
    """A number above 0; or also 0 itself, or infinity."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not (value >= 0 if zero else value > 0):
        wanted = "0 or more" if zero else "above 0"
        raise InputError(f"is {value!r}, but must be a number, {wanted}.", place)
    if value == math.inf and not infinite:
        raise InputError("is infinite, but must be a finite number.", place)
    return float(value)


def choice(value: Any, place: str, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"is {value!r}, which is not known. {suggest(value, known)}", place)
    return value


def table(value: Any, place: str, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(key, str) and key for key in value):
        raise InputError(f"must be a table of names, such as {example}.", place)
    return value


def known_keys(given: Iterable[str], known: Collection[str], place: str = "") -> None:
    for key in given:
        if key not in known:
            where = f"{place}.{key}" if place else key
            raise InputError(f"is not a known key. {suggest(key, known)}", where)
