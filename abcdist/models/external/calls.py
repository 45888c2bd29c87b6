"""Call a user's function on rows of parameters, in whichever process this is."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Mapping, MutableSequence
from itertools import repeat
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.errors import SimulatorError
from abcdist.models.base import Binding, Outcome
from abcdist.models.external.constants import copiers
from abcdist.models.external.meter import calling
from abcdist.models.external.reseeding import reusable_generator, states_of
from abcdist.models.external.returned import NamedOutputs, Unusable, conform
from abcdist.models.external.usercode import user_traceback

Fault = tuple[Outcome, str]

LIST_IN_FILES = (
    "If it is a file that the function reads, list it in the model's 'files', which sends it to "
    "the workers and stores it in the archive."
)
_FLOAT = np.dtype(float)
_per_thread = threading.local()


class Caller:
    """Calls a function in this process. `isolated.SubprocessCaller` has `each` and `once` too."""

    def __init__(self, function: Callable[..., Any], binding: Binding) -> None:
        self.function, self.binding = function, binding
        self._copiers = copiers(binding.constants).items()

    def each(self, theta: Floats, seeds: Seeds, outputs: Floats) -> dict[int, Fault]:
        """Fill ``outputs`` row by row, and give the faults of those that fail."""
        faults = {}
        with calling(self.binding.parameters, theta) as cursor:
            for row, fault in self.rows(theta, seeds, outputs, cursor):
                faults[row] = fault
                if self.binding.stop_on_error:
                    break
        return faults

    def rows(
        self,
        theta: Floats,
        seeds: Seeds,
        outputs: Floats,
        cursor: MutableSequence[int],
        first: int = 0,
    ) -> Iterator[tuple[int, Fault]]:
        """As `each`, but it yields each fault at once, and numbers the rows from ``first``.

        ``cursor[0]`` holds the current row, and another process may set ``cursor[1]`` to stop us.
        """
        function, binding, wanted = self.function, self.binding, self.binding.measurements
        shape = tuple(length for length in wanted.rectangle.shape if length != 1)
        shaped, single = outputs.reshape(len(theta), *shape), wanted.size == 1
        rng, reseed = _borrow_generator()
        inputs = mappings(binding, theta)
        rows = zip(
            map(self._fresh, inputs) if self._copiers else inputs, states_of(seeds), strict=True
        )
        for row, (values, state) in enumerate(rows):
            if cursor[1]:
                break
            cursor[0] = first + row
            reseed(state)
            try:
                result = function(values, rng)
            except (Exception, SystemExit) as error:
                yield first + row, _fault(error)
                continue
            if isinstance(wanted, NamedOutputs):
                if wanted.copied(result, outputs[row]):
                    continue
            elif (single and isinstance(result, float | int)) or (
                type(result) is np.ndarray and result.shape == shape and result.dtype is _FLOAT
            ):
                shaped[row] = result
                continue
            try:
                outputs[row] = conform(result, wanted)
            except Unusable as error:
                raise unusable(error, binding, theta[row]) from None
        _per_thread.spare = rng, reseed

    def once(self, theta: Floats, seeds: Seeds, outputs: Floats) -> Fault | None:
        """Fill ``outputs`` by one call of a vectorized function."""
        binding = self.binding
        rng, reseed = _borrow_generator()
        reseed(states_of(seeds[:1])[0])
        parameters = dict(zip(binding.parameters, _columns(binding, theta), strict=True))
        try:
            result = self.function(self._fresh(dict(binding.constants)) | parameters, rng)
        except (Exception, SystemExit) as error:
            return _fault(error)
        try:
            outputs[:] = conform(result, binding.measurements, (len(theta),))
        except Unusable as error:
            raise unusable(error, binding, theta[0]) from None
        _per_thread.spare = rng, reseed
        return None

    def _fresh(self, values: dict[str, Any]) -> dict[str, Any]:
        for name, copier in self._copiers:
            values[name] = copier()
        return values


def mappings(binding: Binding, theta: Floats) -> Iterator[dict[str, Any]]:
    """Each row by name, with the constants, built without a Python loop."""
    names = (*binding.constants, *binding.parameters)
    if not names:
        return ({} for _ in theta)
    constants = [repeat(value, len(theta)) for value in binding.constants.values()]
    rows = zip(*constants, *(column.tolist() for column in _columns(binding, theta)), strict=True)
    return map(dict, map(zip, repeat(names), rows))


def unusable(error: Unusable, binding: Binding, row: Floats) -> SimulatorError:
    values: Mapping[str, Any] = next(mappings(binding, row[None]))
    at = ", ".join(f"{name}={values[name]!r}" for name in binding.parameters)
    return SimulatorError(f"The simulator {error}" + (f"\nIts parameters were {at}." if at else ""))


def _columns(binding: Binding, theta: Floats) -> Iterator[np.ndarray]:
    for name, column in zip(binding.parameters, theta.T, strict=True):
        yield np.rint(column).astype(np.int64) if name in binding.integers else column.copy()


def _borrow_generator() -> tuple[np.random.Generator, Callable[[bytes], None]]:
    """The thread's spare generator. A simulator that calls a simulator must not share its own."""
    return vars(_per_thread).pop("spare", None) or reusable_generator()


def _fault(error: BaseException) -> Fault:
    outcome = Outcome.CRASHED if isinstance(error, SystemExit) else Outcome.RAISED
    text = user_traceback(error)
    if isinstance(error, FileNotFoundError) or (
        isinstance(error, OSError) and "not found" in str(error)
    ):
        text += f"\nThat was on {os.uname().nodename}. {LIST_IN_FILES}"
    return outcome, text
