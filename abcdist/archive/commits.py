"""The commit protocol: the changes that can be made to an archive. A kill may come at any point.

Every method can be retried after a failure, for example once a full disk has room again.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from abcdist.archive.encoding import FORMAT_KEY, encode_status
from abcdist.archive.groups import Group
from abcdist.archive.layout import (
    CHECKPOINTS,
    DEFINITIONS,
    POPULATIONS,
    PREDICTIVE,
    SERIES,
    SET_ASIDE,
    STATUS,
    members,
    require_archive,
    require_vacant,
    scaffolding,
    stated_format,
)
from abcdist.archive.record import Status
from abcdist.archive.store import METADATA, WritableStore
from abcdist.archive.verification import Verification, verify


class Committer:
    """Writes to a store whose lock is held, and counts what is safely there."""

    def __init__(self, store: WritableStore, definitions: int, populations: int) -> None:
        self.store, self.definitions, self.populations = store, definitions, populations

    def establish(self, definition: Group) -> None:
        """Make a new archive. It exists once the root's metadata, which goes last, is there."""
        for number in members(self.store, DEFINITIONS):  # left by a creation that was killed
            self.store.remove(f"{DEFINITIONS}/{number}")
        self.store.put_group(f"{DEFINITIONS}/1", definition.sealed())
        self.store.put_group(STATUS, with_counts(encode_status(Status()), 1, 0).sealed())
        for key, content in scaffolding(definition.attributes[FORMAT_KEY]).items():
            self.store.put(key, content)
        self.definitions = 1

    def add_definition(self, number: int, group: Group) -> None:
        if number > self.definitions:
            self.store.put_group(f"{DEFINITIONS}/{number}", group.sealed())
            self.definitions = number

    def add_population(self, group: Group) -> None:
        number = group.attributes["number"]
        if number > self.populations:
            group = replace(group, attributes={"definition": self.definitions, **group.attributes})
            self.store.put_group(f"{POPULATIONS}/{number}", group.sealed())
            self.populations = number
        for checkpoint in members(self.store, CHECKPOINTS):
            self.store.remove(f"{CHECKPOINTS}/{checkpoint}")

    def add_checkpoint(self, group: Group) -> None:
        self._supersede(CHECKPOINTS, group, spares=1)  # to fall back on, if this one is damaged

    def add_predictive(self, group: Group) -> None:
        self._supersede(PREDICTIVE, group, spares=0)

    def set_status(self, group: Group) -> None:
        counted = with_counts(group, self.definitions, self.populations)
        self.store.put(f"{STATUS}/{METADATA}", counted.sealed()[METADATA])

    def _supersede(self, series: str, group: Group, spares: int) -> None:
        older = members(self.store, series)
        self.store.put_group(f"{series}/{max(older, default=0) + 1}", group.sealed())
        for number in older[::-1][spares:]:
            self.store.remove(f"{series}/{number}")


def with_counts(status: Group, definitions: int, populations: int) -> Group:
    """Add the numbers of groups to a status, so that the loss of the last group is noticed."""
    counts = {DEFINITIONS: definitions, POPULATIONS: populations}
    return replace(status, attributes={**status.attributes, **counts})


def claim(store: WritableStore) -> Committer:
    """Take the lock of a place that holds nothing, for `Committer.establish`."""
    require_vacant(store)  # before locking too, so that no lock file is left in someone's folder
    with _locked(store):
        require_vacant(store)
    return Committer(store, 0, 0)


def reopen(store: WritableStore) -> tuple[Committer, Verification]:
    """Take an archive's lock, and leave in it only what verifies."""
    require_archive(store)
    with _locked(store):
        found = verify(store, holds_lock=True, with_checkpoint=True)
        found.warn()
        committer = Committer(store, len(found.record.definitions), len(found.record.populations))
        _restore_scaffolding(store)
        _set_aside(store, found)
        committer.set_status(encode_status(found.record.status))
    return committer, found


@contextmanager
def _locked(store: WritableStore) -> Iterator[None]:
    """Take the lock, and keep it only if the block succeeds."""
    store.lock()
    try:
        yield
    except BaseException:
        store.unlock()
        raise


def _restore_scaffolding(store: WritableStore) -> None:
    """This also drops any consolidated metadata, which would hide the populations to come."""
    wanted = scaffolding(stated_format(store, f"{DEFINITIONS}/1/{METADATA}") or 1)
    for key, stored in zip(wanted, store.get(list(wanted)), strict=True):
        if stored != wanted[key]:
            store.put(key, wanted[key])


def _set_aside(store: WritableStore, found: Verification) -> None:
    folder = f"{SET_ASIDE}/{max(members(store, SET_ASIDE), default=0) + 1}"
    # Groups that depend on a damaged one move first, so after a kill the damage is found again.
    for series in reversed(SERIES):
        for number in reversed(members(store, series)):
            path = f"{series}/{number}"
            superseded = series in (CHECKPOINTS, PREDICTIVE) and not found.truncated
            if path in found.damaged or not (path in found.groups or superseded):
                store.move(path, f"{folder}/{path}")
    if STATUS in found.damaged:
        store.move(STATUS, f"{folder}/{STATUS}")
