"""The keys of ``[data]`` that say what a table cannot say for itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from abcdist.errors import InputError, suggest
from abcdist.models.measurements import SECONDS_PER_UNIT


@dataclass(frozen=True)
class ReadOptions:
    time: str | bool | None = None  # False: the table is no time series
    columns: Sequence[str] | Mapping[str, str] | None = None  # or {model's name: header}
    long: Sequence[str] | None = None  # the columns of names and of values
    missing: Sequence[str | float] = ()
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    time_unit: str | None = None
    condition: str | Literal[False] | None = None  # False: no column tells experiments apart
    inputs: Sequence[str] | None = None

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], others: Sequence[str] = ()) -> ReadOptions:
        """Check the keys. The caller deals with those in ``others``."""
        own = {key: value for key, value in keys.items() if key not in others}
        for key, value in own.items():
            if key not in _RULES:
                hint = suggest(key, [*others, *_RULES])
                raise InputError(f"is not a setting of the data. {hint}", place=key)
            expected, passes = _RULES[key]
            if not passes(value):
                raise InputError(f"must be {expected}, not {value!r}.", place=key)
        return cls(**own)

    def refuse(self, keys: Iterable[str], applies_to: str) -> None:
        """Raise if one of ``keys`` was given, since it would have no effect."""
        for key in keys:
            if getattr(self, key) not in (None, ()):
                raise InputError(f"applies only to {applies_to}. Leave it out.", place=key)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _is_names(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not all(map(_is_text, value)):
        return False
    return 0 < len(value) == len(set(value))


def _is_columns(value: Any) -> bool:
    if isinstance(value, Mapping):
        return _is_names(list(value)) and all(map(_is_text, value.values()))
    return _is_names(value)


def _is_encoding(value: Any) -> bool:
    try:
        b"text".decode(value, errors="ignore")
    except (LookupError, TypeError, ValueError):
        return False
    return True


_RULES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "time": ("a column's name, or false", lambda value: value is False or _is_text(value)),
    "columns": ('a list of different names, or a table such as { x = "Prey" }', _is_columns),
    "long": (
        'two columns\' names, such as ["variable", "value"]',
        lambda value: _is_names(value) and len(value) == 2,
    ),
    "condition": ("a column's name, or false", lambda value: value is False or _is_text(value)),
    "inputs": ('a list of columns\' names, such as ["dose"]', _is_names),
    "missing": (
        'a list of texts and numbers, such as ["lost", -999]',
        lambda value: (
            isinstance(value, list | tuple) and all(type(v) in (str, int, float) for v in value)
        ),
    ),
    "sheet": (
        "a sheet's name, or its number counted from 1",
        lambda value: _is_text(value) or (type(value) is int and value > 0),
    ),
    "encoding": ('an encoding\'s name, such as "cp1251" or "shift_jis"', _is_encoding),
    "separator": (
        'one character, such as ";", "\\t", or " " for any run of spaces',
        lambda value: isinstance(value, str) and len(value) == 1 and value not in '"\r\n\0',
    ),
    "decimal": ('"." or ","', lambda value: value in (".", ",")),
    "date_format": ('a pattern such as "%d/%m/%Y"', lambda value: _is_text(value) and "%" in value),
    "time_unit": (
        "one of " + ", ".join(f'"{unit}"' for unit in SECONDS_PER_UNIT),
        lambda value: isinstance(value, str) and value in SECONDS_PER_UNIT,
    ),
}
