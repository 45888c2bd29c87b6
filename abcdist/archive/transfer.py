"""Carrying an archive between machines that share no file system, as (key, bytes) pairs.

Both ends verify. Only groups that pass are sent or written, and their keys are made here and never
copied. So a copy of a live archive is consistent, and no key can lead outside the destination.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from abcdist.archive.commits import Committer, claim, reopen, with_counts
from abcdist.archive.encoding import FORMAT_KEY, encode_status
from abcdist.archive.groups import Group
from abcdist.archive.layout import (
    CHECKPOINTS,
    DEFINITIONS,
    POPULATIONS,
    PREDICTIVE,
    SERIES,
    STATUS,
    format_of,
    scaffolding,
)
from abcdist.archive.locations import store_at
from abcdist.archive.record import Record
from abcdist.archive.store import Location, Store, explained
from abcdist.archive.verification import Verification, verify
from abcdist.errors import InputError

Pairs = Iterable[tuple[str, bytes]]


def pack(location: Location) -> list[tuple[str, bytes]]:
    """All of an archive that verifies, with its newest checkpoint. A writer may be at work."""
    store = store_at(location)
    with explained("read", store):
        groups = _groups_of(_verified(store))
    files = {
        f"{path}/{key}": content
        for path, group in groups.items()
        for key, content in group.sealed().items()
    }
    number = groups[f"{DEFINITIONS}/1"].attributes[FORMAT_KEY]
    return list((files | scaffolding(number)).items())


def read_packed(pairs: Pairs) -> Record:
    """The record in a packed archive, with the status that it had when it was packed."""
    return _verified(_Packed(dict(pairs))).record


def unpack(pairs: Pairs, location: Location, *, update: bool = False) -> None:
    """Write a packed archive to a place that holds none. It can then be read and resumed.

    With ``update``, an earlier stage of the same run may be there, and is brought up to date.
    """
    store, arrived = store_at(location), _verified(_Packed(dict(pairs)))
    groups = _groups_of(arrived)
    with explained("write to", store):
        try:
            if update and format_of(store) is not None:
                _catch_up(*reopen(store), groups)
            else:
                # A valid, empty archive comes first, so that a kill always leaves one that opens.
                committer = claim(store)
                committer.establish(groups[f"{DEFINITIONS}/1"])
                _extend(committer, groups)
        finally:
            store.unlock()


@dataclass
class _Packed:
    files: dict[str, bytes]
    location: str = "the archive that was sent"

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        return [self.files.get(key) for key in keys]

    def children(self, path: str) -> list[str]:
        prefix = f"{path}/" if path else ""
        inside = (key.removeprefix(prefix) for key in self.files if key.startswith(prefix))
        return list({key.split("/")[0] for key in inside})

    def has_writer(self) -> bool:
        return True  # `pack` has already marked a run without a writer as interrupted.


def _verified(store: Store) -> Verification:
    found = verify(store, with_checkpoint=True)
    found.warn()
    return found


def _groups_of(found: Verification) -> dict[str, Group]:
    """The sound groups in the order in which they must be written, and a status that fits them."""
    record = found.record
    groups = {
        path: group
        for series in SERIES
        for path, group in found.groups.items()
        if path.startswith(series)
    }
    counts = len(record.definitions), len(record.populations)
    return {**groups, STATUS: with_counts(encode_status(record.status), *counts)}


def _catch_up(committer: Committer, here: Verification, groups: dict[str, Group]) -> None:
    for path, group in here.groups.items():
        if path.startswith((DEFINITIONS, POPULATIONS)) and groups.get(path) != group:
            raise InputError(
                f"{committer.store.location} holds another run, or has gone its own way since "
                f"it was copied ({path} differs). Choose another place for the archive."
            )
    _extend(committer, groups)


def _extend(committer: Committer, groups: dict[str, Group]) -> None:
    for path, group in groups.items():
        series, _, number = path.partition("/")
        if series == DEFINITIONS:
            committer.add_definition(int(number), group)
        elif series == POPULATIONS:
            committer.add_population(group)
        elif series == CHECKPOINTS:
            committer.add_checkpoint(group)
        elif series == PREDICTIVE:
            committer.add_predictive(group)
        else:
            committer.set_status(group)
