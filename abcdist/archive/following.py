"""Reading an archive again and again, at the cost of what is new in it."""

from __future__ import annotations

from dataclasses import replace

from abcdist.archive.layout import DEFINITIONS, POPULATIONS
from abcdist.archive.record import Record
from abcdist.archive.store import METADATA, Store, explained
from abcdist.archive.verification import Remembered, Verification, verify, verify_status


class Follower:
    """``damage`` has a sentence for each fault that the last full reading found."""

    def __init__(self, store: Store) -> None:
        self.damage: list[str] = []
        self._store = store
        self._remembered: Remembered = {}
        self._record: Record | None = None
        self._ends: list[bytes | None] = []

    def read(self) -> Record:
        """Its ``populations`` are the same object for as long as there is no news but progress."""
        with explained("read", self._store):
            if (record := self._record) is not None:
                status = verify_status(Verification(self._store))
                if status.state == record.status.state and self._ends == self._ends_of(record):
                    return replace(record, status=status)
            found = verify(self._store, remembered=self._remembered)
            self._record, self.damage = found.record, found.damage
            self._ends = self._ends_of(found.record)
            if not found.truncated:  # a group that has come since must count as news
                self._ends[-2:] = None, None
            return found.record

    def _ends_of(self, record: Record) -> list[bytes | None]:
        """The last definition and population, and the places of the next."""
        lasts = {DEFINITIONS: len(record.definitions), POPULATIONS: len(record.populations)}
        paths = [f"{name}/{last + step}" for step in (0, 1) for name, last in lasts.items()]
        return self._store.get([f"{path}/{METADATA}" for path in paths])
