"""Which modules are the user's own, found by reading import statements and running nothing."""

from __future__ import annotations

import ast
import dis
import functools
import importlib.machinery
import importlib.util
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, ModuleType

_EXTENSIONS = tuple(importlib.machinery.EXTENSION_SUFFIXES)


@dataclass(frozen=True)
class Source:
    path: str  # where it was read
    text: str
    is_package: bool = False


def read_source(stem: Path) -> Source | None:
    """The module or package whose path, without a suffix, is ``stem``."""
    for path in (stem / "__init__.py", stem.with_name(stem.name + ".py")):
        if path.is_file():
            text = importlib.util.decode_source(path.read_bytes())
            return Source(str(path), text, is_package=path.name == "__init__.py")
    return Source(str(stem), "", is_package=True) if stem.is_dir() else None


def gather(names: Iterable[str], locate: Callable[[str], Path | None]) -> dict[str, Source]:
    """These modules and all that they import, as far as ``locate`` gives their top's folder."""
    sources: dict[str, Source] = {}
    locate, waiting, seen = functools.cache(locate), list(names), {""}
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0])
        folder = locate(name.partition(".")[0])
        if folder is not None and (source := read_source(folder.joinpath(*name.split(".")))):
            sources[name] = source
            waiting.extend(imports_of_source(name, source))
    return sources


def imports_of_source(name: str, source: Source) -> Iterator[str]:
    """Every name that may be a module which this one imports, at its top or in a function."""
    try:
        tree = ast.parse(source.text)
    except (SyntaxError, ValueError):
        return  # reported if it is ever imported
    package = name if source.is_package else name.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            members = [alias.name for alias in node.names]
            yield from _candidates(node.module or "", members, node.level, package)


def imports_of_code(code: CodeType, package: str) -> Iterator[str]:
    """As `imports_of_source`, for a function that may have no file."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield from _candidates(step.argval, members.argval or (), level.argval, package)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from imports_of_code(constant, package)


def _candidates(name: str, members: Iterable[str], level: int, package: str) -> Iterator[str]:
    base = package.rsplit(".", level - 1)[0] if level else ""
    name = ".".join(part for part in (base, name) if part)
    yield name
    yield from (f"{name}.{member}".lstrip(".") for member in members)


def locate_on_path(top: str) -> Path | None:
    """The folder from which Python would import ``top``, if that is the user's own code."""
    if top in ("abcdist", "__main__", "__mp_main__") or top in sys.builtin_module_names:
        return None
    if (module := sys.modules.get(top)) is not None:
        file, folders = vars(module).get("__file__"), vars(module).get("__path__")
    elif (spec := importlib.util.find_spec(top)) is not None:
        file, folders = spec.origin, spec.submodule_search_locations
    else:
        return None
    place = next(iter(folders or ()), file if str(file).endswith(".py") else None)
    if place is None or is_installed(place) or _has_extensions(top):
        return None
    return Path(place).absolute().parent


def is_local(module: ModuleType) -> bool:
    """Whether other machines cannot be expected to have this module."""
    top = module.__name__.partition(".")[0]
    if top.startswith("_abcdist_") or locate_on_path(top) is not None:
        return True
    # Loaded by path, under a name that no import would find.
    return sys.modules.get(module.__name__) is not module and "__builtins__" in vars(module)


@functools.cache
def is_installed(place: str) -> bool:
    path = Path(place).resolve()
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return bool({"site-packages", "dist-packages"} & {*path.parts}) or path.is_relative_to(standard)


def _has_extensions(top: str) -> bool:
    """A package with compiled parts works only where it is installed."""
    return any(
        name.startswith(top + ".") and str(getattr(module, "__file__", "")).endswith(_EXTENSIONS)
        for name, module in list(sys.modules.items())
    )
