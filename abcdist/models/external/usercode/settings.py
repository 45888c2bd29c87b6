"""Settings of well-known packages that change a simulation's numbers, as strict JSON.

They are read from the running process, so it does not matter where or how they were made.
"""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

_JAX_FLAGS = (
    *("enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"),
    *("numpy_dtype_promotion", "numpy_rank_promotion", "debug_nans", "debug_infs", "disable_jit"),
)
# Code that uses only these cannot reach a heavy package through them.
_SELF_CONTAINED = {*sys.stdlib_module_names, "abcdist", "cloudpickle", "numba", "numpy", "scipy"}


class _Package(NamedTuple):
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], Any]


def _read_jax(jax: Any) -> dict[str, Any]:
    values = {f"jax_{flag}": getattr(jax.config, f"jax_{flag}", None) for flag in _JAX_FLAGS}
    return {name: getattr(value, "value", value) for name, value in values.items()}


def _write_jax(jax: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if value is not None:
            with contextlib.suppress(AttributeError):  # another version has other flags
                jax.config.update(name, value)


def _read_torch(torch: Any) -> dict[str, Any]:
    return {
        "dtype": str(torch.get_default_dtype()).removeprefix("torch."),
        "gradients": torch.is_grad_enabled(),
        "matmul": torch.get_float32_matmul_precision(),
    }


def _write_torch(torch: Any, values: Mapping[str, Any]) -> None:
    torch.set_default_dtype(getattr(torch, values["dtype"]))
    torch.set_grad_enabled(values["gradients"])
    torch.set_float32_matmul_precision(values["matmul"])


def _write_decimal(decimal: Any, values: list[Any]) -> None:
    context = decimal.getcontext()
    context.prec, context.rounding = values


_PACKAGES = {
    "sys": _Package(lambda s: s.getrecursionlimit(), lambda s, limit: s.setrecursionlimit(limit)),
    "numpy": _Package(lambda np: np.geterr(), lambda np, modes: np.seterr(**modes)),
    "decimal": _Package(lambda d: [d.getcontext().prec, d.getcontext().rounding], _write_decimal),
    "mpmath": _Package(lambda m: m.mp.prec, lambda m, bits: setattr(m.mp, "prec", bits)),
    "jax": _Package(_read_jax, _write_jax),
    "torch": _Package(_read_torch, _write_torch),
}


def read_settings(packages: Collection[str]) -> dict[str, Any]:
    """Those that may bear on code which uses ``packages``."""
    found, reaches_others = {}, not _SELF_CONTAINED.issuperset(packages)
    for name, package in _PACKAGES.items():
        if name in sys.modules and (name in _SELF_CONTAINED or reaches_others):
            with contextlib.suppress(AttributeError):
                found[name] = package.read(sys.modules[name])
    return found


def write_settings(settings: Mapping[str, Any]) -> None:
    for name, values in settings.items():
        if name in _PACKAGES:
            with contextlib.suppress(ImportError):  # if the code needs it, loading that says so
                _PACKAGES[name].write(importlib.import_module(name), values)
