"""An archive on S3-compatible storage.

An object appears whole or not at all, but a folder cannot be renamed into place. So a group's
``zarr.json`` is put once all its other objects are there. Every put is conditional on what this
writer last knew of the key, so one that wakes up after losing its lease cannot overwrite the work
of its successor.

The endpoint, region and keys come from boto3's own configuration, such as ``AWS_ENDPOINT_URL``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from abcdist.archive.lease import Lease, is_held
from abcdist.archive.objects import CONNECTIONS, Objects
from abcdist.archive.store import METADATA

Answer = TypeVar("Answer")


class Bucket:
    def __init__(self, location: str) -> None:
        self.location = location
        self._objects = Objects(location)
        self._lease: Lease | None = None
        self._versions: dict[str, str] = {}  # the ETag of each key that is replaced in place

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        return [
            None if found is None else found.content for found in _each(self._objects.get, keys)
        ]

    def children(self, path: str) -> list[str]:
        if not path:  # which may be somebody's folder of a million objects
            return self._objects.names(path, deep=False)
        # Some servers, such as SeaweedFS, go on listing a folder whose objects are all deleted.
        return list({key.partition("/")[0] for key in self._objects.names(path, deep=True)})

    def has_writer(self) -> bool:
        return is_held(self._objects)

    def lock(self) -> None:
        self._objects.outages.wait_as_writer()
        self._lease = Lease.acquire(self._objects)

    def unlock(self) -> None:
        lease, self._lease = self._lease, None
        self._objects.outages.wait_as_reader()  # a lease that is not released lapses
        if lease:
            lease.release()

    def put(self, key: str, content: bytes) -> None:
        self._versions[key] = self._put(key, content)

    def put_group(self, path: str, files: Mapping[str, bytes]) -> None:
        inner = [key for key in files if key != METADATA]
        _each(lambda key: self._put(f"{path}/{key}", files[key]), inner)
        self._held.renew()
        self._put(f"{path}/{METADATA}", files[METADATA])

    def move(self, path: str, destination: str) -> None:
        keys = self._objects.names(path, deep=True)
        for key, content in zip(keys, self.get([f"{path}/{key}" for key in keys]), strict=True):
            if content is not None:
                self._put(f"{destination}/{key}", content)
        self.remove(path)

    def remove(self, path: str) -> None:
        keys = [f"{path}/{key}" for key in self._objects.names(path, deep=True) if key != METADATA]
        self._held.renew()
        self._objects.delete(f"{path}/{METADATA}")  # first, so that no reader sees half a group
        _each(self._objects.delete, keys)

    @property
    def _held(self) -> Lease:
        assert self._lease is not None, "changes are made under the lock"
        return self._lease

    def _put(self, key: str, content: bytes) -> str:
        self._held.check()
        known = self._versions.get(key)
        while (version := self._objects.put(key, content, replacing=known)) is None:
            # The key has changed. If the lease is still ours after reading it, the change came
            # from an earlier writer or from our own retried request, and may be overwritten.
            found = self._objects.get(key)
            self._held.renew()
            seen, known = known, found.version if found else None
            if seen == known:
                raise OSError(f"the storage refuses a conditional put of {key}")
        return version


def _each(work: Callable[[str], Answer], keys: Iterable[str]) -> list[Answer]:
    """One request for each key, several at a time, since each is mostly waiting."""
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        return list(pool.map(work, keys))
