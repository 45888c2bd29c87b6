"""Whether a function gives the same numbers where the run calls it as in the user's own process.

One call that the run has made anyway is repeated here, with the same parameters and seed. If the
outputs differ, a second repeat tells a difference between the places from the function's own
randomness. The repeats run in a fork, which has all of this process's state and may crash alone.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.models.external.processes import POLL_SECONDS, is_abandoned, is_readable
from abcdist.models.external.usercode.generators import kept_generators, state_of

COMPARED_OUTPUTS = 1000  # the first so many
_NOT_FORKABLE = ("jax", "torch", "tensorflow")  # a fork lacks their threads, and would hang
_ROUNDING, _SINGLE_ROUNDING = 1e-9, 1e-4  # relative: a sum over threads differs by less
_USE_RNG = (
    "Take all randomness from its second argument, as in rng.normal() or rvs(random_state=rng), "
    "and seed anything else with rng.integers(2**31) in every call."
)


@dataclass(frozen=True)
class Call:
    """One successful call: of one row, or of several for a vectorized function."""

    theta: Floats
    seeds: Seeds
    outputs: Floats  # flat, and at most `COMPARED_OUTPUTS`
    seconds: float  # about
    place: str  # in words. Empty for the user's own process


@dataclass(frozen=True)
class Comparison:
    calls: int = 0
    kind: str = ""  # empty if nothing is wrong, or nothing could be told
    message: str = ""  # continues "The function of model X"


def compare(call: Call, repeat: Callable[[], Floats | None], owner: Any, at: str) -> Comparison:
    """``repeat`` makes the call here. ``owner`` holds the function and the constants."""
    generators = kept_generators(owner)

    def states() -> dict[str, bytes]:
        return {name: state_of(generator) for name, generator in generators.items()}

    before, first = states(), repeat()
    if first is None:
        return Comparison(1)
    between = states()
    if between == before and _difference(first, call.outputs) is None:
        return Comparison(1)
    if (second := repeat()) is None:
        return Comparison(2)
    if used := [name for name, state in states().items() if state != between[name]]:
        return Comparison(
            2,
            "own_randomness",
            f"has randomness of its own: it draws from a generator that it keeps, {used[0]!r}. "
            "Each process has a copy of that, and the copies repeat each other's numbers, so the "
            f"simulations are not independent and the run cannot be repeated. {_USE_RNG}",
        )
    if _difference(first, second) is not None:
        return Comparison(
            2,
            "unrepeatable",
            f"has randomness or memory of its own: two calls with one seed, {at}, gave different "
            f"outputs. So the run cannot be repeated exactly. {_USE_RNG}",
        )
    if (pair := _difference(first, call.outputs)) is None:
        return Comparison(2)
    return Comparison(
        2,
        "differs_elsewhere",
        f"gives {pair[1]!r} {call.place}, but {pair[0]!r} in the process that started the run, "
        f"{at} and with one seed. Something that it depends on differs there: a package's setting "
        "or version, a file, an environment variable, or what earlier calls left behind. Make "
        "settings inside the function or at the top of its module, or run with --workers 0.",
    )


def _difference(here: Floats, there: Floats) -> tuple[float, float] | None:
    """The first pair of outputs that differ by more than rounding."""
    both = np.concatenate([here, there])
    with np.errstate(all="ignore"):
        single = np.array_equal(both.astype(np.float32), both, equal_nan=True)
        rounding = _SINGLE_ROUNDING if single and (both[np.isfinite(both)] % 1).any() else _ROUNDING
        floor = 1e-6 * rounding * np.abs(both[np.isfinite(both)]).max(initial=0)
        same = np.isclose(here, there, rtol=rounding, atol=floor, equal_nan=True)
    return None if same.all() else (float(here[~same][0]), float(there[~same][0]))


def apart(work: Callable[[bool], Comparison], seconds: float) -> Comparison:
    """``work(forked)``, in a fork if that is possible. A fork that is late is given up."""
    if any(name in sys.modules for name in _NOT_FORKABLE):
        return work(False)
    ours, theirs = os.pipe()
    parent, deadline = os.getpid(), time.monotonic() + seconds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # that other threads may hold locks
        child = os.fork()
    if not child:
        try:
            os.setsid()
            threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
            for stream in (1, 2):  # the user has seen what this call prints
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115 - until the exit
            os.write(theirs, pickle.dumps(work(True)))
        finally:
            os._exit(0)
    os.close(theirs)
    try:
        while time.monotonic() < deadline and not is_abandoned():
            if is_readable(ours, POLL_SECONDS):
                return pickle.loads(reply) if (reply := os.read(ours, 2**16)) else Comparison(1)
        return Comparison(1)
    finally:
        os.close(ours)
        for kill in (os.killpg, os.kill):
            with contextlib.suppress(OSError):
                kill(child, signal.SIGKILL)
        with contextlib.suppress(ChildProcessError):
            os.waitpid(child, 0)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(POLL_SECONDS)
    os.killpg(0, signal.SIGKILL)
