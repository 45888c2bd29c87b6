"""Load ``"file.py:function"``, and show what went wrong in a user's code."""

from __future__ import annotations

import functools
import importlib.util
import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from abcdist.errors import InputError, suggest
from abcdist.models.external.usercode.fingerprints import Origin, remember
from abcdist.models.external.usercode.importable import offer_to_spawned
from abcdist.models.external.usercode.library import Library
from abcdist.models.external.usercode.sources import (
    Source,
    gather,
    imports_of_source,
    locate_on_path,
    read_source,
)

_OUR_FOLDER = str(Path(__file__).parents[3]) + os.sep
_libraries: dict[str, Library] = {}  # so that a simulator and a distance can share one module


def load_function(reference: str, folder: str | os.PathLike[str] = ".") -> Callable[..., Any]:
    """The function that ``"file.py:function"`` names, with its path relative to ``folder``."""
    file, _, attribute = str(reference).rpartition(":")
    if not file.endswith(".py") or not attribute:
        raise InputError(f'must have the form "file.py:function", but is {reference!r}.')
    path = Path(os.path.abspath(Path(folder) / Path(file).expanduser()))
    if not path.is_file():
        near = sorted(other.name for other in path.parent.glob("*.py"))
        raise InputError(f"names {path}, which does not exist. {suggest(path.name, near)}")
    try:
        name, library = _library_around(path, Path(folder).absolute())
    except (OSError, SyntaxError, UnicodeError) as error:
        raise InputError(f"names {path}, which cannot be read as Python: {error}.") from error
    return load_from(_libraries.setdefault(library.key, library), name, attribute)


def load_from(library: Library, name: str, attribute: str) -> Callable[..., Any]:
    path = library.sources[name].path
    offer_to_spawned(library)
    try:
        module = library.load(name)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"names {path}, which failed as it was imported. Code that is meant to run only in a "
            f"""script belongs under `if __name__ == "__main__":`.\n{user_traceback(error)}"""
        ) from error
    try:
        function: Any = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(
            f"names {attribute!r}, which {path} does not define. {suggest(attribute, known)}"
        ) from None
    if not callable(function):
        kind = type(function).__name__
        raise InputError(f"names {attribute!r} in {path}, which is of type {kind}, not a function.")
    remember(function, Origin(name, attribute, library.sources, library.folders))
    return function


def user_traceback(error: BaseException) -> str:
    """A traceback without abcdist's own frames."""
    report = traceback.TracebackException.from_exception(error)
    frames = [frame for frame in report.stack if not frame.filename.startswith(_OUR_FOLDER)]
    report.stack = traceback.StackSummary.from_list(frames)
    return "".join(report.format()).rstrip()


def _library_around(path: Path, problem_folder: Path) -> tuple[str, Library]:
    root = path.parent
    while (root / "__init__.py").is_file() and root != root.parent:
        root = root.parent
    name = ".".join([*path.parent.relative_to(root).parts, path.stem.replace(".", "_")])
    folders = list(dict.fromkeys([root, path.parent, problem_folder]))
    source = Source(str(path), importlib.util.decode_source(path.read_bytes()))
    wanted = [name.rpartition(".")[0], *imports_of_source(name, source)]
    sources = gather(wanted, functools.partial(_locate, folders))
    return name, Library({**sources, name: source}, [str(folder) for folder in folders])


def _locate(folders: list[Path], top: str) -> Path | None:
    for folder in folders:
        if (folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file():
            return folder if top != "abcdist" else None
    if top in sys.modules or importlib.util.find_spec(top) is not None:
        return locate_on_path(top)
    # As in Python, a bare folder counts as a package only if nothing else has its name.
    return next((folder for folder in folders if read_source(folder / top)), None)
