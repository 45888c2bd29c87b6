"""Users' code as bytes, for an archive or another process.

The bytes are a line that names the Python version, a line of JSON with the source of the user's
local modules, and a pickle. The pickle is preferred, because it holds values as they were, such as
a table read at import. But it holds bytecode, which can crash another Python version, and some
things cannot be pickled. A function from a file is then got by running its stored source.
"""

from __future__ import annotations

import contextlib
import json
import logging
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from importlib.util import decode_source
from pathlib import Path
from typing import Any

from abcdist.errors import AbcdistError, InputError
from abcdist.models.external.usercode.fingerprints import (
    Origin,
    fingerprint,
    origin_of,
    remember,
    source_of,
)
from abcdist.models.external.usercode.generators import members
from abcdist.models.external.usercode.importable import publish
from abcdist.models.external.usercode.library import Library, library_of
from abcdist.models.external.usercode.loading import load_from
from abcdist.models.external.usercode.relocation import Relocation
from abcdist.models.external.usercode.settings import write_settings
from abcdist.models.external.usercode.setup import (
    Setup,
    in_order_of_import,
    setup_here,
    setup_of_modules,
)
from abcdist.models.external.usercode.sources import Source, gather, locate_on_path
from abcdist.models.external.usercode.statements import registers_classes

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_HEADER = re.compile(rb"abcdist code 1, Python (\d+\.\d+)\n([^\n]*)\n")

log = logging.getLogger("abcdist")


def pack(value: Any) -> bytes:
    """``value``, with all the local code that it needs."""
    origin = origin_of(value) if callable(value) else None
    try:
        pickled, libraries, modules = _dump(value)
    except Exception as error:
        culprit = _culprit(value)
        if origin is None:
            raise InputError(
                f"{culprit} cannot be pickled ({error}), so it cannot be stored in an archive or "
                "sent to another process. Create it inside the function, or define the function "
                "at the top level of a module of its own, which is then imported afresh."
            ) from error
        if (library := library_of(value)) is None:
            log.warning(
                f"{culprit} cannot be pickled, so other processes will import {origin.module} "
                "afresh. They will not see values that were assigned to it after its import."
            )
        pickled, libraries, modules = b"", [library] if library else [], {origin.module}
    notes = {
        "libraries": [_as_json(each.sources, each.folders) for each in libraries if pickled],
        "origin": origin and asdict(origin),
        "source": source_of(value) if callable(value) else None,
        "fingerprint": fingerprint(value) if callable(value) else None,
        "setup": (setup := _setup(value, libraries, modules)) and setup.as_json(),
    }
    return f"abcdist code 1, Python {PYTHON}\n{json.dumps(notes)}\n".encode() + pickled


def _setup(value: Any, libraries: list[Library], modules: set[str]) -> Setup | None:
    """That of this process, unless the code came from another."""
    if arrived := [library.setup for library in libraries if library.setup]:
        return arrived[0]
    local = in_order_of_import(gather(filter(_is_ordinary, modules), locate_on_path))
    for library in libraries:
        local |= {
            name: library.sources[name] for name in library.modules if name in library.sources
        }
    if not (callable(value) or local or "__main__" in modules):
        return None
    return setup_here(local, {name.partition(".")[0] for name in modules if _is_ordinary(name)})


def _is_ordinary(module: str) -> bool:
    return (
        not module.startswith(("_abcdist_", "__main__")) and module.partition(".")[0].isidentifier()
    )


def unpack(packed: bytes, files: Mapping[str, bytes] | None = None, *, alone: bool = False) -> Any:
    """The reverse of `pack`. This runs code: use it only on bytes that you trust.

    ``files`` travelled with it. ``alone`` says that this process will run nobody else's code.
    """
    python, notes, pickled = _parts(packed)
    origin = None
    if stored := notes["origin"]:
        origin = Origin(**{**stored, "sources": _sources(stored)})
    setup = Setup.from_json(notes["setup"]) if notes.get("setup") else None
    if origin and "setup" not in notes:
        setup = setup_of_modules(origin.sources)
    # ``files`` start from the problem file's folder, which is a library's last.
    folders = [
        *(origin.folders if origin else ()),
        *(f for each in notes["libraries"] for f in each["folders"]),
    ]
    relocation = Relocation.needed(folders[-1] if folders else folder_of(packed), files or {})

    def library(sources: Mapping[str, Source], folders: Sequence[str]) -> Library:
        made = Library(sources, folders)
        made.setup, made.relocation = setup, relocation
        return made

    def from_pickle() -> Any:
        libraries = [library(_sources(each), each["folders"]) for each in notes["libraries"]]
        return _load(pickled, libraries, setup, alone)

    def from_source() -> Any:
        assert origin is not None
        return _run_source(origin, library(origin.sources, origin.folders), setup)

    routes = [from_pickle] if python == PYTHON and pickled else []
    if origin is not None:
        registers = any(registers_classes(each.text) for each in origin.sources.values())
        routes.insert(0 if registers else len(routes), from_source)
    if not routes:
        raise InputError(
            f"The model's code was pickled by Python {python}, and this is Python {PYTHON}. Use "
            f"Python {python}, or give the problem again. A function at the top level of a module "
            "of its own works under any version."
        )
    try:
        value = routes[0]()
    except AbcdistError:
        if len(routes) == 1:
            raise
        value = routes[1]()
    remember(value, origin, notes["source"], notes["fingerprint"])
    return value


def folder_of(packed: bytes) -> str:
    """The working folder of the process that first packed it, if that is known."""
    return (_parts(packed)[1].get("setup") or {}).get("folder", "")


def edited_files(packed: bytes) -> Iterator[str]:
    """The source files in these bytes that are still in their place, with another text."""
    if _HEADER.match(packed) and (origin := _parts(packed)[1]["origin"]):
        for source in _sources(origin).values():
            with contextlib.suppress(OSError, SyntaxError, UnicodeError):
                if decode_source(Path(source.path).read_bytes()) != source.text:
                    yield source.path


def _parts(packed: bytes) -> tuple[str, dict[str, Any], bytes]:
    if (header := _HEADER.match(packed)) is None:
        raise AbcdistError("The stored Python code is damaged, or from a newer abcdist.")
    return header[1].decode(), json.loads(header[2]), packed[header.end() :]


def _dump(value: Any) -> tuple[bytes, list[Library], set[str]]:
    from abcdist.models.external.usercode import pickling

    try:
        return pickling.dump(value, with_imported=True)
    except Exception:  # modules that are imported in a function's body can go as source instead
        return pickling.dump(value, with_imported=False)


def _load(pickled: bytes, libraries: list[Library], setup: Setup | None, alone: bool) -> Any:
    from abcdist.models.external.usercode import pickling

    try:
        if setup:  # first, since a JAX array is unpickled in the precision of the moment
            setup.apply()
        value = pickling.load(pickled, libraries)
    except Exception as error:
        raise AbcdistError(
            f"The model's Python code could not be loaded ({type(error).__name__}: "
            f"{error}). Install the packages that it uses wherever it runs."
        ) from error
    for library in libraries:
        for shell in library.shells.values() if library.relocation else ():
            library.relocation.rewrite(vars(shell))  # type: ignore[union-attr]
    if alone:
        publish(libraries)
    return value


def _run_source(origin: Origin, library: Library, setup: Setup | None) -> Any:
    if setup:
        replace(
            setup, steps=[step for step in setup.steps if step[0] not in origin.sources]
        ).apply()
    with (
        contextlib.chdir(library.relocation.new) if library.relocation else contextlib.nullcontext()
    ):
        value = load_from(library, origin.module, origin.attribute)
    write_settings(setup.settings if setup else {})
    return value


def _as_json(sources: Mapping[str, Source], folders: list[str]) -> dict[str, Any]:
    return {"sources": {name: asdict(each) for name, each in sources.items()}, "folders": folders}


def _sources(stored: Mapping[str, Any]) -> dict[str, Source]:
    return {name: Source(**fields) for name, fields in stored["sources"].items()}


def _culprit(value: Any) -> str:
    """The innermost named thing that cannot be pickled, and the way to it."""
    path, seen = [getattr(value, "__name__", type(value).__name__)], {id(value)}
    while found := next((m for m in members(value) if id(m[1]) not in seen and _fails(m[1])), None):
        name, value = found
        path.append(name)
        seen.add(id(value))
    way = f", reached through {' -> '.join(path[:-1])}" if len(path) > 1 else ""
    return f"{path[-1]!r} (of type {type(value).__name__}{way})"


def _fails(value: Any) -> bool:
    try:
        _dump(value)
    except Exception:
        return True
    return False
