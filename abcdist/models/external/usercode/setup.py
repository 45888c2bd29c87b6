"""What a user's code set up in its process, and how to set that up in another.

A pickle holds a function and its values, but not what its files did to other packages, such as
``jax.config.update("jax_enable_x64", True)``. So those statements travel with it, and are run
before it is unpickled. They may not change files or start programs, which was done the first time.
"""

from __future__ import annotations
import __future__

import ast
import contextlib
import functools
import io
import linecache
import os
import sys
import threading
import traceback
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from abcdist.models.external.usercode import statements
from abcdist.models.external.usercode.library import Library
from abcdist.models.external.usercode.settings import read_settings, write_settings
from abcdist.models.external.usercode.sources import (
    Source,
    gather,
    imports_of_source,
    is_installed,
    locate_on_path,
)

_CHANGES = {
    *("os.remove", "os.rename", "os.rmdir", "os.truncate", "os.chdir", "shutil.rmtree"),
    *("os.system", "os.fork", "os.exec", "os.posix_spawn", "os.kill", "subprocess.Popen"),
}
_replaying = threading.local()


@dataclass(frozen=True)
class Setup:
    folder: str = ""  # the working folder, from which relative paths start
    steps: Sequence[tuple[str, str]] = ()  # a module's name, or "", and source to run as it
    sources: Mapping[str, Source] = field(default_factory=dict)  # which those may import
    settings: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Setup:
        sources = {name: Source(**fields) for name, fields in stored["sources"].items()}
        return cls(stored["folder"], stored["steps"], sources, stored["settings"])

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    def apply(self) -> None:
        if self.steps:
            # The added module gives it a name of its own, apart from the code that is pickled.
            library = Library({**self.sources, "__setup__": Source("", "")})
            for name, text in self.steps:
                _replay(text, name, library)
        write_settings(self.settings)


def setup_here(modules: Mapping[str, Source], packages: Collection[str]) -> Setup:
    """For code that uses these local modules, in order of import, and these installed packages."""
    named = (name for each in modules.items() for name in imports_of_source(*each))
    packages = {*packages, *(name.partition(".")[0] for name in named)} - {*modules, "abcdist"}
    scripts, steps = list(_scripts()), []
    imported = (name for _, text in scripts for name in _imports(text))
    others = in_order_of_import(gather(imported, locate_on_path))
    read = set().union(*(statements.names_read(_tree(text)) for _, text in scripts))
    for name, source in (others | dict(modules)).items():
        for_effect = name not in modules and any(
            f"import {name}\n" in text and name.partition(".")[0] not in read for _, text in scripts
        )
        if (name in modules or for_effect) and "abcdist" not in _imports(source.text):
            steps.append((name, _effects(source.text)))
        else:
            steps.append(("", _settings(source.path, source.text, packages, name)))
    steps += [("", _settings(path, text, packages, "__main__")) for path, text in scripts]
    steps = [step for step in steps if step[1]]
    sources = others | dict(modules) if any(name for name, _ in steps) else {}
    return Setup(os.getcwd(), steps, sources, read_settings(packages))


def setup_of_modules(sources: Mapping[str, Source]) -> Setup:
    """For code that was stored without one."""
    steps = [(name, _effects(source.text)) for name, source in sources.items()]
    safe = [s for s in steps if s[1] and "abcdist" not in _imports(sources[s[0]].text)]
    return Setup(steps=safe, sources=sources)


def in_order_of_import(sources: Mapping[str, Source]) -> dict[str, Source]:
    """Those that this process has imported."""
    return {name: sources[name] for name in list(sys.modules) if name in sources}


@contextlib.contextmanager
def leaving_no_trace() -> Iterator[None]:
    """For loading code in a process that serves other runs too, and hands it on to children."""
    environment = dict(os.environ)
    try:
        with np.errstate(), warnings.catch_warnings():
            yield
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)


_tree = functools.lru_cache(64)(statements.parsed)


@functools.lru_cache(64)
def _effects(text: str) -> str:
    return statements.up_to_last_effect(statements.parsed(text))


@functools.lru_cache(64)
def _imports(text: str) -> frozenset[str]:
    names = list(imports_of_source("", Source("", text)))
    return frozenset([*names, *(name.partition(".")[0] for name in names)])


def _scripts() -> Iterator[tuple[str, str]]:
    """The path and text of the script that is running, or of each cell that a notebook has run."""
    main = vars(sys.modules["__main__"])
    if isinstance(cells := main.get("_ih"), list):
        yield from (("", f"{cell}\n") for cell in cells)
        return
    path, package = main.get("__file__"), main.get("__package__") or ""
    if path and not is_installed(path) and package.partition(".")[0] != "abcdist":
        yield path, "".join(linecache.getlines(path))


def _settings(path: str, text: str, packages: Collection[str], module: str) -> str:
    values = dict(vars(sys.modules[module])) if module in sys.modules else {}
    lines = []
    innermost = sys._current_frames().get(threading.main_thread().ident or 0)
    for frame, line in reversed(list(traceback.walk_stack(innermost))):
        if frame.f_code.co_filename == path:
            lines.append(line)
            values.update(frame.f_locals)
    if not path:  # a cell may use the imports of any other
        imports = (statements.imports_by_name(_tree(cell)) for _, cell in _scripts())
        text = "".join(f"{line}\n" for each in imports for _, line in each.values()) + text
    return statements.settings_in(_tree(text), lines, values, packages)


def _replay(text: str, name: str, library: Library) -> None:
    """A statement that fails, perhaps for want of a file, does not keep the next from running."""
    source = library.sources.get(name, Source("", ""))
    package = name if source.is_package else name.rpartition(".")[0]
    # Under the name of a module that exists, as dataclasses look theirs up.
    scope = {"__name__": __name__, "__package__": package, "__file__": source.path}
    scope["__builtins__"] = library.builtins  # type: ignore[assignment]
    flags = __future__.annotations.compiler_flag
    _watch_for_changes()
    _replaying.active = True
    try:
        for node in statements.parsed(text).body:
            with contextlib.suppress(Exception, SystemExit), contextlib.redirect_stdout(_Silent()):
                exec(compile(ast.Module([node], []), "<setup>", "exec", flags), scope)
    finally:
        _replaying.active = False


class _Silent(io.StringIO):
    """A logging handler may keep the stream that it finds, so this one later speaks again."""

    def write(self, text: str) -> int:
        if not getattr(_replaying, "active", False) and sys.__stdout__:
            sys.__stdout__.write(text)
        return len(text)


@functools.cache
def _watch_for_changes() -> None:
    sys.addaudithook(_refuse_changes)


def _refuse_changes(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" and event not in _CHANGES:
        return
    if not getattr(_replaying, "active", False):
        return
    if event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
        return
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code is _replay.__code__:
            raise PermissionError(f"{event} is not repeated in another process")
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return  # an installed package may do as it likes while it is imported
