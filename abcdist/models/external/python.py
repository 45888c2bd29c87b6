"""A simulator that is the user's Python function."""

from __future__ import annotations

import inspect
import logging
import math
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from abcdist.errors import InputError, SimulatorError
from abcdist.models.base import Binding, Runner, Simulator, Uses
from abcdist.models.external.constants import copiers
from abcdist.models.external.function_runner import FunctionRunner, Stated
from abcdist.models.external.observed import Observe
from abcdist.models.external.returned import Unusable, measurements_of
from abcdist.models.external.scratch import beside
from abcdist.models.external.staging import listed_files
from abcdist.models.external.usercode import user_traceback
from abcdist.models.measurements import Measurements

_GLOBAL_RANDOMNESS = re.compile(
    r"\b(?:np|numpy)\.random\.(?!default_rng)[a-z_]+\(|\bdefault_rng\(\)|\.rvs\("
)

log = logging.getLogger("abcdist")


class Function(Simulator):
    """``python(theta, rng)``, which returns numbers in the data's shape or a mapping by column.

    ``theta`` maps the names of parameters and constants to values, and ``rng`` is a numpy
    ``Generator``. With ``vectorized``, each parameter is an array and the result has a leading
    axis of that length. A call that lasts more than ``timeout`` seconds is ended. ``observe``
    gives the data's columns as formulas or noise around the outputs that the mapping names.
    ``files`` lists those in ``folder`` (by default the current one) that travel with it.
    """

    def __init__(
        self,
        python: Callable[..., Any],
        *,
        vectorized: bool = False,
        timeout: float | None = None,
        observe: Mapping[str, str] | None = None,
        files: Sequence[str] | Mapping[str, bytes] = (),
        folder: str | os.PathLike[str] | None = None,
    ) -> None:
        _check_signature(python)
        if getattr(python, "__name__", "") != "<lambda>":  # its source has other code around it
            _check_randomness(python)
        if not isinstance(vectorized, bool):
            raise InputError(f"must be true or false, but is {vectorized!r}.", place="vectorized")
        self.function, self.vectorized, self.timeout = python, vectorized, checked_timeout(timeout)
        self.files = listed_files(files, Path(os.path.abspath(folder or ".")))
        self._observe = Observe(observe)
        self._stated = Stated(python, vectorized, self.timeout, self.files)

    def bind(self, binding: Binding) -> Runner:
        return self._observe.bind(binding, partial(FunctionRunner, self._stated))

    def uses(self, headers: Collection[str], given: Collection[str]) -> Uses:
        return Uses(observe=self._observe.uses(headers, given))

    def describe(self) -> dict[str, Any]:
        options = {"vectorized": self.vectorized, "timeout": self.timeout, "files": self.files}
        stated = {key: value for key, value in options.items() if value}
        return {"python": self.function, **stated, **self._observe.describe()}

    def discover_measurements(
        self, parameters: Mapping[str, Any], constants: Mapping[str, Any] | None = None
    ) -> Measurements:
        """Call the function once, to see what it returns where there is no data to say so."""
        theta = {k: np.array([v]) if self.vectorized else v for k, v in parameters.items()}
        fresh = {name: copier() for name, copier in copiers(constants or {}).items()}
        try:
            with beside(self.files):
                result = self.function(
                    {**(constants or {}), **fresh, **theta}, np.random.default_rng(0)
                )
        except (Exception, SystemExit) as error:
            raise SimulatorError(
                f"The simulator failed at {dict(parameters)}:\n{user_traceback(error)}"
            ) from None
        try:
            return self._observe.measurements(measurements_of(result, self.vectorized))
        except Unusable as error:
            raise SimulatorError(f"The simulator {error}") from None


def checked_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if (
        isinstance(timeout, bool)
        or not isinstance(timeout, int | float)
        or not 0 < timeout < math.inf
    ):
        raise InputError(f"must be a positive number of seconds, but is {timeout!r}.", "timeout")
    return float(timeout)


def _check_signature(function: Any) -> None:
    if not callable(function):
        raise InputError(f"must be a function of (theta, rng), but is {function!r}.", "python")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # compiled functions need not have one
    try:
        signature.bind(None, None)
    except TypeError:
        name = getattr(function, "__name__", "function")
        raise InputError(
            f"must take two arguments, (theta, rng), but is {name}{signature}. theta maps each "
            "parameter's name to its value, and rng is a numpy Generator.",
            place="python",
        ) from None


def _check_randomness(function: Any) -> None:
    """Search its source for numpy's global generator, which would make runs unrepeatable."""
    try:
        text = inspect.getsource(getattr(function, "py_func", function))
    except (OSError, TypeError, SyntaxError):
        return
    if (found := _GLOBAL_RANDOMNESS.search(text)) and not re.search("seed|random_state", text):
        log.warning(
            f"The simulator calls {found[0].strip('.()')}, which ignores the run's seed, so the "
            "run cannot be repeated exactly. Draw from its second argument, as in rng.normal() "
            "or rvs(random_state=rng)."
        )
