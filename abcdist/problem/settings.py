"""The ``[inference]`` table: how to run."""

from __future__ import annotations

import itertools
import math
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from abcdist.errors import InputError, within
from abcdist.problem import checks

MOST_PARTICLES = 10_000_000
MOST_LOOKAHEAD = 7  # a worker keeps eight generations open


@dataclass(frozen=True)
class Settings:
    """A limit that is None takes the default of `inference.stopping`."""

    seed: int
    method: str = "smc"
    particles: int = 1000
    distance: str | Callable[..., float] = "euclidean"
    tolerances: tuple[float, ...] | None = None
    target: float | None = None
    max_simulations: int | None = None
    max_seconds: float | None = None
    max_populations: int | None = None
    min_acceptance: float | None = None
    kernel: str = "auto"
    kernel_width: Mapping[str, float] | float | None = None
    replicates: int = 1
    on_error: str = "stop"
    checkpoint_seconds: float = 30.0
    lookahead: float | None = None  # None is off. A new run gets its sampler's default
    summary: Callable[[Any], Any] | None = None
    choice: dict[str, str] | None = None  # no user's key: what distance 'auto' chose, and why

    def overshot_by(self, tolerance: float) -> bool:
        """Whether a population lies below the target, as it may once the target has been raised."""
        return self.target is not None and tolerance < self.target

    def describe(self) -> dict[str, Any]:
        """The keys that are set, as `checked` takes them. JSON has no infinity, so it is text.

        A summary is left out, since it has become a part of each model."""
        keys = {k: v for k, v in vars(self).items() if v is not None and k != "summary"}
        if self.tolerances is not None:
            keys["tolerances"] = ["inf" if t == math.inf else t for t in self.tolerances]
        return keys


KEYS = tuple(field.name for field in fields(Settings) if field.name != "choice")


def overridden(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``keys`` with ``changes``. None unsets a key, and a new schedule replaces the old one."""
    kept = dict(keys)
    if any(changes.get(key) is not None for key in ("target", "tolerances")):
        kept.pop("target", None)
        kept.pop("tolerances", None)
    if changes.get("kernel") in ("auto", "local"):
        kept.pop("kernel_width", None)
    return {**kept, **changes}


def checked(keys: Mapping[str, Any]) -> Settings:
    """Settings from the user's keys, each checked alone, with a seed drawn if there is none."""
    keys = dict(keys)
    choice = keys.pop("choice") if isinstance(keys.get("choice"), dict) else None
    with within("inference"):
        checks.known_keys(keys, KEYS)
        values = {key: _CHECKS[key](value, key) for key, value in keys.items() if value is not None}
        settings = Settings(**{"seed": secrets.randbits(31), **values}, choice=choice)
        if settings.tolerances and settings.target is not None:
            raise InputError("and 'tolerances' are both set. Keep one of them.", "target")
    return settings


def _tolerances(given: Any, place: str) -> tuple[float, ...]:
    listed = list(given) if np.iterable(given) and not isinstance(given, str | Mapping) else []
    if not listed:
        raise InputError(
            f"is {given!r}, but must be a list such as [30, 16, 6]. "
            "For a single final tolerance, set 'target'.",
            place,
        )
    values = [math.inf if value == "inf" else value for value in listed]
    values = [checks.number(value, place, zero=True, infinite=True) for value in values]
    for earlier, later in itertools.pairwise(values):
        if later > earlier:
            raise InputError(
                f"rises from {earlier:g} to {later:g}. List them from largest to smallest.", place
            )
    return tuple(values)


def _kernel_width(given: Any, place: str) -> Mapping[str, float] | float:
    if not isinstance(given, Mapping):
        return checks.number(given, place)
    return {str(name): checks.number(width, f"{place}.{name}") for name, width in given.items()}


def _variant(given: Any, place: str) -> Any:
    """`inference.variants` knows the names, and checks them."""
    return given


def _summary(given: Any, place: str) -> Any:
    if not callable(given):
        raise InputError(
            f'is {given!r}, but must be a function of one simulation, or "file.py:function".', place
        )
    return given


def _share(given: Any, place: str) -> float:
    if (share := checks.number(given, place, zero=True)) > 1:
        raise InputError(f"is {share:g}, but must be a share from 0 to 1, such as 0.001.", place)
    return share


def _lookahead(given: Any, place: str) -> float:
    if (value := checks.number(given, place, zero=True)) > MOST_LOOKAHEAD:
        raise InputError(
            f"is {value:g}, but at most {MOST_LOOKAHEAD} generations can be unfinished when "
            "another starts. Try 1, or 0 to turn it off.",
            place,
        )
    return value


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "seed": lambda value, place: checks.whole(value, place, least=0, most=2**63 - 1),
    "method": _variant,
    "particles": lambda value, place: checks.whole(value, place, most=MOST_PARTICLES),
    "distance": _variant,
    "summary": _summary,
    "tolerances": _tolerances,
    "target": lambda value, place: checks.number(value, place, zero=True),
    "max_simulations": checks.whole,
    "max_seconds": checks.number,
    "max_populations": checks.whole,
    "min_acceptance": _share,
    "kernel": _variant,
    "kernel_width": _kernel_width,
    "replicates": lambda value, place: checks.whole(value, place, most=100_000),
    "lookahead": _lookahead,
    "on_error": lambda value, place: checks.choice(value, place, ("stop", "reject")),
    "checkpoint_seconds": lambda value, place: checks.number(value, place, zero=True),
}
