"""Files that travelled with a problem, put on this machine's disk for programs that need paths."""

from __future__ import annotations

import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from abcdist.errors import AbcdistError


def unpacked(files: Mapping[str, bytes]) -> Path:
    """A private folder that holds ``files`` by relative path, the same for the same files."""
    folder = private_folder() / _digest(tuple(sorted(files.items())))
    for name, content in files.items():
        if not (folder / name).is_file():
            _write(folder / name, content)
    return folder


def holds(folder: Path, files: Mapping[str, bytes]) -> bool:
    """Whether ``folder`` has these very files."""
    try:
        return all((folder / name).read_bytes() == content for name, content in files.items())
    except OSError:
        return False


@functools.lru_cache(maxsize=8)
def _digest(files: tuple[tuple[str, bytes], ...]) -> str:
    digest = hashlib.sha256()
    for name, content in files:
        digest.update(f"{name!r} {len(content)} ".encode() + content)
    return digest.hexdigest()[:24]


def private_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"abcdist-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o022:
        raise AbcdistError(
            f"{folder} can be changed by other users, so no code is run from it. "
            "Remove it, or set TMPDIR to a folder of your own."
        )
    return folder


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(dir=path.parent))
    try:
        (staging / "file").write_bytes(content)
        (staging / "file").chmod(0o500)
        (staging / "file").replace(path)
    finally:
        shutil.rmtree(staging)
