"""Each call of a user's function gets the constants as stated, whatever it does to them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from abcdist.models.external.usercode.generators import kept_generators


def copiers(constants: Mapping[str, Any]) -> dict[str, Callable[[], Any]]:
    """For each constant that a call could change, the cheapest way to a fresh one."""
    found = {name: _copier(value) for name, value in constants.items()}
    return {name: copier for name, copier in found.items() if copier is not None}


def _copier(value: Any) -> Callable[[], Any] | None:
    if _is_immutable(value) or callable(value):
        return None
    if type(value) is list and all(map(_is_immutable, value)):
        return value.copy
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return partial(value.copy, order="K") if value.flags.writeable else None
    if kept_generators(value):  # every fresh copy would draw the same numbers
        return None
    try:
        copy.deepcopy(value)
    except Exception:  # a lock, an open file or a module
        return None
    return partial(copy.deepcopy, value)


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    return value is None or isinstance(value, int | float | complex | str | bytes | np.generic)
