"""Random generators that a user's object keeps. Its copies in other processes repeat each other."""

from __future__ import annotations

import functools
import pickle
import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from abcdist.models.external.usercode.fingerprints import global_names
from abcdist.models.external.usercode.sources import is_local

_MOST_VISITS = 20_000


def kept_generators(value: Any) -> dict[str, Any]:
    """Each by the name under which it is kept."""
    found: dict[str, Any] = {}
    waiting, seen = [("", value)], set()
    for name, each in waiting:
        if id(each) in seen or len(waiting) > _MOST_VISITS:
            continue
        seen.add(id(each))
        if _is_generator(each):
            found[name if name not in found else f"{name} ({len(found) + 1})"] = each
        else:
            waiting.extend(_inside(each))
    return found


def state_of(generator: Any) -> bytes:
    if type(generator).__module__.startswith("torch"):
        return generator.get_state().numpy().tobytes()
    if isinstance(generator, np.random.Generator):
        generator = generator.bit_generator
    return pickle.dumps(generator)


def reseed_global_generators() -> None:
    """Code that seeds them on import would make every process draw the same numbers."""
    random.seed()
    np.random.seed()
    if torch := sys.modules.get("torch"):
        torch.seed()


def _is_generator(value: Any) -> bool:
    kinds = np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random
    torch = getattr(sys.modules.get("torch"), "Generator", ())
    return isinstance(value, (*kinds, torch)) and not isinstance(value, random.SystemRandom)


def _inside(value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, ModuleType) and not is_local(value):
        return
    if isinstance(value, FunctionType | type):
        module = sys.modules.get(value.__module__)
        if module is not None and module.__name__ != "__main__" and not is_local(module):
            return
    elif isinstance(value, MethodType):
        yield from (("self", value.__self__), (value.__name__, value.__func__))
    elif hasattr(value, "__dict__"):
        yield "class", type(value)
    if isinstance(value, type):
        yield "__call__", vars(value).get("__call__")
    if not (isinstance(value, list | tuple | dict) and len(value) > 1000):
        yield from members(value)


def members(value: Any) -> Iterator[tuple[str, Any]]:
    """What a value refers to, each with its name."""
    if isinstance(value, FunctionType):
        scope, code = value.__globals__, value.__code__
        yield from ((name, scope[name]) for name in global_names(code) if name in scope)
        for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                yield name, cell.cell_contents
        defaults = zip(
            reversed(code.co_varnames[: code.co_argcount]),
            reversed(value.__defaults__ or ()),
            strict=False,
        )
        yield from (*defaults, *(value.__kwdefaults__ or {}).items())
    elif isinstance(value, functools.partial):
        yield from members({"func": value.func, "args": value.args, **value.keywords})
    elif isinstance(value, Mapping):
        yield from ((str(key), item) for key, item in value.items())
    elif isinstance(value, list | tuple):
        yield from ((f"[{index}]", item) for index, item in enumerate(value))
    elif isinstance(value, ModuleType) or hasattr(value, "__dict__"):
        yield from (item for item in vars(value).items() if not item[0].startswith("__"))
