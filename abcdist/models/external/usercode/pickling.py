"""cloudpickle, taught to carry the user's local modules and to keep them apart from others'.

Local functions, classes and modules go by value. Each function is rebuilt inside a `Library`, so
that an import in its body finds the module that travelled with it.
"""

from __future__ import annotations

import functools
import io
import pickle
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from abcdist.models.external.usercode.library import Library, library_of, plain_name, remember_lines
from abcdist.models.external.usercode.sources import (
    gather,
    imports_of_code,
    is_local,
    locate_on_path,
)

_registry_lock = threading.RLock()  # cloudpickle has one list of by-value modules per process


class Dumped(NamedTuple):
    content: bytes
    libraries: list[Library]  # to which it refers by number. The first is of ordinary imports
    modules: set[str]  # those of everything in it, and those that its functions import


def dump(value: Any, *, with_imported: bool) -> Dumped:
    """``with_imported`` adds the present state of the local modules that function bodies import."""
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    with _registry_lock:
        try:
            pickler.dump(value)
            while with_imported and pickler.imported:
                pickler.dump(pickler.imported.pop())
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
    return Dumped(stream.getvalue(), pickler.libraries, pickler.modules)


def load(data: bytes, libraries: Sequence[Library]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Library:
            return libraries[number]

    stream = io.BytesIO(data)
    unpickler = Unpickler(stream)
    value = unpickler.load()
    while stream.tell() < len(data):
        unpickler.load()
    if libraries:
        made = unpickler.memo.copy().values()
        libraries[0].unpickled.extend(each for each in made if isinstance(each, type))
    return value


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=5)
        self.ambient = Library({})  # for code that Python imported in its ordinary way
        self.libraries = [self.ambient]
        self.registered: list[ModuleType] = []
        self.imported: list[ModuleType] = []
        self.modules: set[str] = set()
        self.is_local = functools.cache(is_local)

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Library):
            return None
        if value not in self.libraries:
            self.libraries.append(value)
        return self.libraries.index(value)

    def reducer_override(self, value: Any) -> Any:
        kind = (
            value if isinstance(value, FunctionType | type | BuiltinFunctionType) else type(value)
        )
        self.modules.add(value.__name__ if isinstance(value, ModuleType) else str(kind.__module__))
        if isinstance(value, ModuleType) and self.is_local(value):
            return self._reduce_module(value)
        if isinstance(value, FunctionType | type):
            self._send_by_value(value.__module__)
        elif isinstance(value, functools._lru_cache_wrapper) and self._is_users(value):
            # Python pickles these by name alone.
            return _cached, (value.__wrapped__, value.cache_parameters())
        reduced = super().reducer_override(value)
        if isinstance(value, FunctionType) and reduced is not NotImplemented:
            return self._reduce_function(value, reduced)
        return reduced

    def _is_users(self, value: Any) -> bool:
        module = sys.modules.get(value.__module__)
        return module is None or module.__name__ == "__main__" or self.is_local(module)

    def _send_by_value(self, name: str) -> None:
        module = sys.modules.get(name)
        unlisted = name not in cloudpickle.list_registry_pickle_by_value()
        if module is not None and module.__name__ == name and unlisted and self.is_local(module):
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)

    def _reduce_module(self, module: ModuleType) -> tuple[Any, ...]:
        machinery = ("__builtins__", "__loader__", "__spec__", "__path__")
        state = {key: value for key, value in vars(module).items() if key not in machinery}
        library = library_of(module) or self.ambient
        return Library.shell, (library, module.__name__, True), state

    def _reduce_function(self, function: FunctionType, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
        make, arguments, state, _, _, set_state = reduced
        scope, library = function.__globals__, library_of(function) or self.ambient
        name = scope.get("__name__") or ""
        imports = list(
            imports_of_code(function.__code__, plain_name(scope.get("__package__") or ""))
        )
        self.modules.update(imports)
        loaded = library.modules
        if library is self.ambient:
            found = gather(imports, locate_on_path)
            library.sources.update(found)
            loaded = {key: sys.modules[key] for key in found if key in sys.modules}
        self.imported.extend(loaded[key] for key in imports if key in loaded)
        modules = (
            library.modules.get(plain_name(name)),
            library.shells.get(name),
            sys.modules.get(name),
        )
        home = name if any(each is not None and vars(each) is scope for each in modules) else None
        finish = functools.partial(_finish_function, library, set_state)
        start = function.__code__.co_filename, library, home, make, arguments
        return _start_function_in, start, state, None, None, finish


# Stored pickles name the functions below, so they keep their names, places and arguments.


def _start_function(
    library: Library, home: str | None, make: Callable[..., FunctionType], arguments: Sequence[Any]
) -> FunctionType:
    return _start_function_in(None, library, home, make, arguments)


def _start_function_in(
    filename: str | None,
    library: Library,
    home: str | None,
    make: Callable[..., FunctionType],
    arguments: Sequence[Any],
) -> FunctionType:
    """A function takes its builtins, and so its ``__import__``, as it is created."""
    plain = make(*arguments)
    scope = plain.__globals__
    if home is not None:
        scope = vars(library.shell(home))
        scope.update(plain.__globals__)
    scope["__builtins__"] = library.builtins
    with suppress(KeyError):
        remember_lines(library.sources[plain_name(scope["__name__"])])
    code = _in_file(plain.__code__, filename or scope.get("__file__") or plain.__code__.co_filename)
    library.unpickled.append(function := FunctionType(code, scope, None, None, plain.__closure__))
    return function


def _in_file(code: CodeType, filename: str) -> CodeType:
    """cloudpickle drops the file's name, which a traceback needs."""
    inner = (_in_file(c, filename) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_filename=filename, co_consts=tuple(inner))


def _finish_function(
    library: Library, set_state: Callable[..., None], function: FunctionType, state: Any
) -> None:
    set_state(function, state)
    function.__globals__["__builtins__"] = library.builtins


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)
