"""A compiled function: made by numba once per machine, then loaded from its object file."""

from __future__ import annotations

import ctypes
import functools
import gc
import hashlib
import importlib.util
import json
import logging
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.jit import numba_internals
from abcdist.jit.cache import cached
from abcdist.jit.turns import out_of_turn

_log = logging.getLogger("abcdist")

_SCALARS: dict[str, Any] = {"int": ctypes.c_int64, "float": ctypes.c_double}
_ARRAYS = {
    "Floats": np.dtype("float64"),
    "Integers": np.dtype("int64"),
    "Seeds": np.dtype("uint64"),
}
_LOADING = threading.Lock()


@dataclass(frozen=True)
class CompiledFunction:
    """Cheap to make and to pickle. A call releases the GIL.

    ``template`` names, as ``"module:function"``, a function of ``(model, width)`` that returns the
    Python function to compile. ``model`` has whatever ``source`` defines as its attributes. The
    function's arguments are annotated ``int``, ``float``, ``Floats``, ``Integers`` or ``Seeds``,
    in a module with postponed annotations. Arrays arrive as bare pointers, with one index and no
    length. It returns nothing, and may not allocate.

    ``parts`` name, in the same way, objects that the template takes after ``width``. The cache's
    key covers the modules in and below the template's folder, and those in each part's folder.
    """

    template: str
    source: str
    width: int
    parts: tuple[str, ...] = ()

    def prepare(self) -> None:
        with _LOADING:
            _load(self)

    def __call__(self, **arguments: Any) -> None:
        with _LOADING:
            loaded = _load(self)
        values = [
            arguments[name] if kind in _SCALARS else _address(name, kind, arguments[name])
            for name, kind in loaded.arguments.items()
        ]
        out_of_turn(loaded.call, *values)


@dataclass(frozen=True)
class _Loaded:
    call: Callable[..., None]
    arguments: dict[str, str]  # the annotation of each
    owner: Any  # the code lives as long as this does


@functools.cache
def vector_width() -> int:
    """How many doubles one register holds. The best width is a small multiple of this."""
    features = _processor()[2].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def aligned(count: int) -> Floats:
    """Space for so many doubles, from the start of a cache line."""
    space = np.empty(count + 8)
    return space[-space.ctypes.data % 64 // 8 :]


def _address(name: str, kind: str, value: Any) -> Any:
    if value.dtype != _ARRAYS[kind] or not value.flags.c_contiguous:
        raise TypeError(f"{name} must be a contiguous array of {_ARRAYS[kind]}.")
    try:  # several times faster than the general way
        return ctypes.addressof(ctypes.c_char.from_buffer(value))
    except (TypeError, ValueError):  # it is read-only, or empty
        return value.ctypes.data


@functools.lru_cache(maxsize=256)
def _load(function: CompiledFunction) -> _Loaded:
    try:
        return _link(cached(_key(function), lambda: _compile(function)))
    except numba_internals.NoObjectCode as error:
        _log.warning(
            "Compiled code cannot be kept with this version of numba (%s). Results are the same, "
            "but each process compiles for itself. Upgrade abcdist, or install an older numba.",
            error,
        )
    compilation = _compilation(function)
    callback = compilation.callback()
    call = ctypes.CFUNCTYPE(None, *_c_types(compilation.arguments))(callback.address)
    return _Loaded(call, compilation.arguments, callback)


def _link(entry: bytes) -> _Loaded:
    import llvmlite.binding as llvm

    text, _, code = entry.partition(b"\n")
    header = json.loads(text)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    # A context of its own, since another thread may be compiling in the global one.
    context = llvm.create_context()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", context), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address, arguments = engine.get_function_address(header["symbol"]), header["arguments"]
    return _Loaded(numba_internals.caller(address, _c_types(arguments)), arguments, engine)


def _c_types(arguments: dict[str, str]) -> list[Any]:
    return [_SCALARS.get(kind, ctypes.c_void_p) for kind in arguments.values()]


def _compilation(function: CompiledFunction) -> Any:
    from abcdist.jit.compiler import Compilation

    return Compilation(function.template, function.source, function.width, function.parts)


def _compile(function: CompiledFunction) -> bytes:
    """An entry for the cache: a line that says how to call the function, then its object file."""
    collecting = gc.isenabled()
    gc.disable()  # looking for cycles among so many new objects only slows the compiler
    try:
        compilation = _compilation(function)
        symbol, code = numba_internals.object_code(compilation.standalone())
    finally:
        if collecting:
            gc.enable()
    header = {"symbol": symbol, "arguments": compilation.arguments}
    return json.dumps(header).encode() + b"\n" + code


def _key(function: CompiledFunction) -> str:
    """A digest of everything that the machine code depends on."""
    import llvmlite

    parts = [
        repr(function),
        _code_near(__name__, "*.py"),
        _code_near(function.template, "**/*.py"),
        [_code_near(part, "*.py") for part in function.parts],
        numba_internals.version(),
        llvmlite.__version__,
        _processor(),
        os.environ.get("NUMBA_ENABLE_AVX"),
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:40]


@functools.cache
def _code_near(name: str, pattern: str) -> str:
    """A digest of the files that match ``pattern``, from the folder of ``"module:object"``."""
    module = name.partition(":")[0]
    spec = importlib.util.find_spec(module)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"No module named {module!r}", name=module)
    files = sorted(Path(spec.origin).parent.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _processor() -> tuple[str, str, str]:
    """The system, processor and features that numba compiles for."""
    import llvmlite.binding as llvm

    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every system
            features = ""
    return llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features
