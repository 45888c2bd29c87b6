"""A job's archive, read key by key through its scheduler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from abcdist.archive.store import Store, explained
from abcdist.errors import InputError


@dataclass
class RemoteStore:
    """The client's end. ``ask`` reaches `answer`."""

    location: str
    ask: Callable[[str, Sequence[str]], Any]

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        return [None if content is None else bytes(content) for content in self.ask("get", keys)]

    def children(self, path: str) -> list[str]:
        return list(self.ask("children", [path]))

    def has_writer(self) -> bool:
        return bool(self.ask("has_writer", []))


def answer(store: Store, what: str, keys: Sequence[str]) -> Any:
    for key in map(PurePosixPath, keys):
        if key.is_absolute() or ".." in key.parts:
            raise InputError(f"{str(key)!r} is not inside the job's archive.")
    with explained("read", store):
        if what == "get":
            return store.get(keys)
        return store.children(keys[0]) if what == "children" else store.has_writer()
