"""The files that a simulator needs, which travel with it to workers and into the archive."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from abcdist.errors import InputError
from abcdist.models.external.unpacked import unpacked
from abcdist.models.external.usercode.sources import gather, read_source

MAX_BYTES = 100 * 2**20
_COPIED_BYTES = 2**20  # larger files are linked, since every simulation has a new scratch folder
_PROGRAM_MARKS = (b"#!", b"\x7fELF", b"\xcf\xfa")  # how scripts, ELF and Mach-O files begin


def collect_files(
    command: Sequence[str], files: Any, folder: Path
) -> tuple[list[str], dict[str, bytes]]:
    """The command as it must be to run in a scratch folder, and the files to put there."""
    if isinstance(files, Mapping):
        return list(command), _checked(files)
    paths, arguments = _listed(files, folder), []
    for position, argument in enumerate(command):
        name = re.sub(r"^-[-\w]+=", "", argument)
        path = Path(os.path.normpath(folder / name))
        may_be_path = not os.path.isabs(name) and (position > 0 or "/" in name)
        if may_be_path and os.path.isfile(path):
            # A link that leads out, such as a virtual environment's python, works only in place.
            if path.is_relative_to(folder) and path.resolve().is_relative_to(folder.resolve()):
                paths.extend(_with_modules(path))
            else:
                argument = argument.removesuffix(name) + str(path)
        arguments.append(argument)
    return arguments, _contents(paths, folder, "command")


def listed_files(files: Any, folder: Path) -> dict[str, bytes]:
    """The content of a function's ``files``, by their paths from ``folder``."""
    if isinstance(files, Mapping):
        return _checked(files)
    return _contents(_listed(files, folder), folder, "files")


def _listed(files: Any, folder: Path) -> list[Path]:
    if not isinstance(files, list | tuple):
        raise InputError(f"must be a list of files and folders, but is {files!r}.", place="files")
    return [path for pattern in files for path in _matches(pattern, folder)]


def _contents(paths: list[Path], folder: Path, place: str) -> dict[str, bytes]:
    if sum(path.stat().st_size for path in set(paths)) > MAX_BYTES:
        raise InputError(
            f"needs over {MAX_BYTES >> 20} MB of files, too much to send with a job. Put them "
            "where every worker can read them, and name them by their absolute paths.",
            place=place,
        )
    return {path.relative_to(folder).as_posix(): _read(path, place) for path in sorted(paths)}


def stage_files(scratch: Path, files: Mapping[str, bytes]) -> None:
    """Copy or link the files into a simulation's ``scratch`` folder."""
    store = unpacked(files) if files else scratch
    for name, content in files.items():
        (scratch / name).parent.mkdir(parents=True, exist_ok=True)
        # Copies are safe to write to. But a program that has just been written cannot always be
        # run, since another thread's child may still hold it open.
        if len(content) < _COPIED_BYTES and not content.startswith(_PROGRAM_MARKS):
            (scratch / name).write_bytes(content)
        else:
            (scratch / name).symlink_to(store / name)


def _matches(pattern: Any, folder: Path) -> Iterator[Path]:
    if not isinstance(pattern, str | os.PathLike) or not _is_inside(os.fspath(pattern)):
        raise InputError(f"must be paths inside {folder}, but has {pattern!r}.", place="files")
    found = [folder / pattern] if (folder / pattern).exists() else list(folder.glob(str(pattern)))
    if not found:
        raise InputError(f"has {pattern!r}, which matches nothing in {folder}.", place="files")
    for path in found:
        yield from (each for each in (path, *path.rglob("*")) if each.is_file())


def _with_modules(path: Path) -> list[Path]:
    """A file and, if it is a Python script, the modules beside it that it imports."""
    if path.suffix == ".py":
        with suppress(SyntaxError, UnicodeError, OSError):
            sources = gather([path.stem], lambda top: _if_present(path.parent, top))
            return [path, *(Path(s.path) for s in sources.values() if s.path.endswith(".py"))]
    return [path]


def _if_present(folder: Path, module: str) -> Path | None:
    return folder if read_source(folder / module) else None


def _read(path: Path, place: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"needs {path}: {error.strerror}.", place=place) from error


def _checked(files: Mapping[Any, Any]) -> dict[str, bytes]:
    for name, content in files.items():
        if not (isinstance(name, str) and _is_inside(name) and isinstance(content, bytes)):
            raise InputError(
                f"must be a list of paths, or map relative paths to bytes, but has {name!r}.",
                place="files",
            )
    return dict(files)


def _is_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts
