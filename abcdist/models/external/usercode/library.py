"""A library: the source of a user's local modules, importable by that user's code alone.

Python keeps one module of each name per process, but one worker serves many problems, and each
may have its own ``model.py``. So the code of a library gets its own ``__import__``, which looks in
the library first. Its modules enter ``sys.modules`` only under a prefix made from their content.
"""

from __future__ import annotations

import builtins
import hashlib
import importlib.machinery
import importlib.util
import linecache
import re
import sys
import threading
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from abcdist.models.external.unpacked import unpacked
from abcdist.models.external.usercode.relocation import Relocation
from abcdist.models.external.usercode.sources import Source

_PREFIX = re.compile(r"^_abcdist_[0-9a-f]{16}(\.|$)")


def plain_name(module: str) -> str:
    """A module's name as its author knows it."""
    return _PREFIX.sub("", module)


def library_of(code: Any) -> Library | None:
    """The library through which a function or module imports, unless it does so as usual."""
    scope = getattr(code, "__builtins__", None)
    importer = scope.get("__import__") if isinstance(scope, dict) else None
    owner = getattr(importer, "__self__", None)
    return owner if isinstance(owner, Library) else None


class Library:
    def __init__(self, sources: Mapping[str, Source], folders: Sequence[str] = ()) -> None:
        self.sources = dict(sources)
        self.folders = list(folders)  # searched for compiled extensions, which cannot travel
        self.builtins = {**vars(builtins), "__import__": self._import}
        self.modules: dict[str, ModuleType] = {}
        self.shells: dict[str, ModuleType] = {}
        self.unpickled: list[Any] = []  # its functions and classes
        self.setup: Any = None  # the `Setup` that it arrived with, and passes on
        self.relocation: Relocation | None = None
        self._lock = threading.RLock()

    @property
    def key(self) -> str:
        return hashlib.sha256(repr(sorted(self.sources.items())).encode()).hexdigest()[:16]

    def load(self, name: str) -> ModuleType:
        """The module of this name, run from its source the first time."""
        with self._lock:
            parent, _, leaf = name.rpartition(".")
            package = self.load(parent) if parent in self.sources else None
            if name not in self.modules:
                self._execute(name)
            if package is not None:
                vars(package).setdefault(leaf, self.modules[name])
            return self.modules[name]

    def shell(self, name: str, complete: bool = False) -> ModuleType:
        """An empty module for a pickle to fill. A complete one stands in for its source."""
        module = self.shells.setdefault(name, ModuleType(name))
        vars(module)["__builtins__"] = self.builtins
        if complete:
            self.modules[plain_name(name)] = module
        return module

    def _execute(self, name: str) -> None:
        source, root = self.sources[name], f"_abcdist_{self.key}"
        module = ModuleType(f"{root}.{name}")
        module.__package__ = module.__name__.rpartition(".")[0]
        if source.is_package:
            module.__package__, module.__path__ = module.__name__, []
        path = self.relocation.of_module(source.path) if self.relocation else source.path
        vars(module).update(__builtins__=self.builtins, __file__=path)
        sys.modules.setdefault(root, ModuleType(root))
        self.modules[name] = sys.modules[module.__name__] = module
        try:
            exec(
                compile(source.text, self._filename(name), "exec", dont_inherit=True), vars(module)
            )
        except BaseException:
            del self.modules[name], sys.modules[module.__name__]
            raise
        self.modules[name] = self.modules.pop(name)  # in the order in which they finish

    def _filename(self, name: str) -> str:
        source = self.sources[name]
        if "numba" in source.text and "cache" in source.text:
            # numba's cache=True needs a real file, and stores the module's name beside it. Beside
            # the original, our prefixed name would break the user's own imports of that file.
            copy = f"{self.key}/{name}.py"
            return str(unpacked({copy: source.text.encode()}) / copy)
        remember_lines(source)
        return source.path

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        if level:
            package = plain_name((globals or {}).get("__package__") or "")
            if package:
                name = importlib.util.resolve_name("." * level + name, package)
            elif not name:  # from . import sibling, in a folder that is no package
                folder = ModuleType("")
                vars(folder).update({n: self.load(n) for n in fromlist or () if n in self.sources})
                return folder
        if name not in self.sources:
            return self._import_installed(name, fromlist or ())
        module = self.load(name)
        for member in fromlist or ():
            for leaf in getattr(module, "__all__", ()) if member == "*" else (member,):
                if f"{name}.{leaf}" in self.sources and not hasattr(module, leaf):
                    setattr(module, leaf, self.load(f"{name}.{leaf}"))
        return module if fromlist else self.load(name.partition(".")[0])

    def _import_installed(self, name: str, fromlist: Sequence[str]) -> ModuleType:
        try:
            return builtins.__import__(name, None, None, fromlist)
        except ModuleNotFoundError as error:
            spec = importlib.machinery.PathFinder.find_spec(name, self.folders)
            if error.name != name or "." in name or spec is None or spec.loader is None:
                raise
        if name not in self.modules:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            self.modules[name] = module
        return self.modules[name]


def remember_lines(source: Source) -> None:
    """Let tracebacks quote a file that is absent here, or has been edited since."""
    lines = source.text.splitlines(keepends=True)
    linecache.cache[source.path] = (len(source.text), None, lines, source.path)
