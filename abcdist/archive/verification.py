"""What an archive holds that can be trusted, and what in it is damaged.

A writer may be at work, so the order of reading matters. It writes a definition before the
populations made under it, and those before a status that counts them. They are read here in the
opposite order, so whatever a group depends on had been written by the time it is looked for.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from abcdist.archive import encoding
from abcdist.archive.groups import Damage, Group, read_group
from abcdist.archive.layout import (
    CHECKPOINTS,
    DEFINITIONS,
    POPULATIONS,
    PREDICTIVE,
    STATUS,
    members,
    require_archive,
    stated_format,
)
from abcdist.archive.record import Record, Status
from abcdist.archive.store import METADATA, Store
from abcdist.errors import AbcdistError
from abcdist.inference.population import Population
from abcdist.inference.progress import Checkpoint
from abcdist.problem.definition import Definition

logger = logging.getLogger("abcdist")

Part = TypeVar("Part")
Remembered = dict[str, tuple[bytes | None, Group, Any]]  # by path: its zarr.json, and what it held

_WRITER_GONE = "the process that was running it ended without saying why"


@dataclass
class Verification:
    store: Store
    record: Record = field(default_factory=lambda: Record(()))
    checkpoint: Checkpoint | None = None
    groups: dict[str, Group] = field(default_factory=dict)  # those in use, by path
    damage: list[str] = field(default_factory=list)  # a sentence for each fault, with its remedy
    damaged: list[str] = field(default_factory=list)  # paths that failed to verify
    truncated: bool = False  # whether populations or definitions were lost
    remembered: Remembered | None = None  # of earlier readings, whose groups are not read again

    def warn(self) -> None:
        for sentence in self.damage:
            logger.warning("%s: %s", self.store.location, sentence)

    def load(self, path: str, decode: Callable[[Group], Part]) -> Part | None:
        """One group, decoded; None if it was never sealed."""
        if self.remembered is None or not path.startswith((DEFINITIONS, POPULATIONS)):
            return self._read(path, decode)
        (document,) = self.store.get([f"{path}/{METADATA}"])
        if path not in self.remembered or self.remembered[path][0] != document:
            if (part := self._read(path, decode)) is None:
                return None
            self.remembered[path] = document, replace(self.groups[path], files={}), part
        _, self.groups[path], known = self.remembered[path]
        return known

    def _read(self, path: str, decode: Callable[[Group], Part]) -> Part | None:
        try:
            if (group := read_group(self.store, path)) is None:
                return None
            try:
                part = decode(group)
            except (LookupError, ValueError, TypeError, AttributeError) as error:
                raise Damage(f"its content is not of this format: {error!r}") from error
        except Damage:
            self.damaged.append(path)
            raise
        self.groups[path] = group
        return part


def verify(
    store: Store,
    *,
    holds_lock: bool = False,
    with_checkpoint: bool = False,
    remembered: Remembered | None = None,
) -> Verification:
    """Read and verify an archive. ``holds_lock`` says that the caller is its writer."""
    require_archive(store)
    found = Verification(store, remembered=remembered)
    if stated_format(store) is None:
        found.damage.append(f"its top {METADATA} is missing or damaged. Resuming restores it.")
    status = verify_status(found, holds_lock=holds_lock)
    counted = found.groups[STATUS].attributes if STATUS in found.groups else {}
    predictive = _newest(found, PREDICTIVE, encoding.decode_predictive, "Results leave it out.")
    if with_checkpoint:
        remedy = "Resuming recomputes the work that it held."
        found.checkpoint = _newest(found, CHECKPOINTS, encoding.decode_checkpoint, remedy)
    listed = members(store, POPULATIONS)
    definitions = _definitions(found, counted.get(DEFINITIONS, 1))
    populations = _populations(found, listed, counted.get(POPULATIONS, 0), len(definitions))
    if found.checkpoint and (found.truncated or found.checkpoint.generation <= len(populations)):
        found.checkpoint = None
        _forget(found, CHECKPOINTS)
    if found.truncated:
        predictive = None
        _forget(found, PREDICTIVE)
        reason = f"the archive is damaged after {len(populations)} sound population(s)"
        status = replace(status, state="interrupted", reason=reason, progress=None)
    found.record = Record(definitions, populations, status, predictive or {})
    return found


def verify_status(found: Verification, *, holds_lock: bool = False) -> Status:
    """The stored status, but "interrupted" where it says "running" and there is no writer."""
    status = _stored_status(found)
    if status.state != "running" or (not holds_lock and found.store.has_writer()):
        return status
    if not holds_lock:
        # The writer may have finished between our reading the status and testing the lock.
        status = _stored_status(found)
    if status.state != "running":
        return status
    return replace(status, state="interrupted", reason=_WRITER_GONE)


def _stored_status(found: Verification) -> Status:
    try:
        if (status := found.load(STATUS, encoding.decode_status)) is not None:
            return status
        fault = "it is missing"
    except Damage as damage:
        fault = str(damage)
    found.damage.append(f"its status is damaged ({fault}). Resuming writes a new one.")
    return Status("interrupted", "its status was lost")


def _series(
    found: Verification, series: str, expected: int, decode: Callable[[Group], Part]
) -> tuple[list[Part], str]:
    """The unbroken run of groups from 1, and what broke it if it is shorter than expected."""
    parts: list[Part] = []
    while True:
        try:
            part = found.load(f"{series}/{len(parts) + 1}", decode)
        except Damage as damage:
            return parts, str(damage)
        if part is None:
            return parts, "it is missing" if len(parts) < expected else ""
        parts.append(part)


def _definitions(found: Verification, counted: int) -> tuple[Definition, ...]:
    # On an object store the last one listed may be only partly uploaded.
    expected = max(1, counted, max(members(found.store, DEFINITIONS), default=0) - 1)
    definitions, fault = _series(found, DEFINITIONS, expected, encoding.decode_definition)
    if not definitions:
        raise AbcdistError(
            f"{found.store.location} is unusable: the problem that it holds is damaged ({fault}). "
            f"Restore {DEFINITIONS}/1 from a copy. The groups under {POPULATIONS}/ can still be "
            "opened with xarray or zarr."
        )
    if fault:
        found.truncated = True
        found.damage.append(
            f"definition {len(definitions) + 1}, the changes made when it was resumed, is damaged "
            f"({fault}). Resume with those changes again, which recomputes what followed them."
        )
    return tuple(definitions)


def _populations(
    found: Verification, listed: list[int], counted: int, definitions: int
) -> tuple[Population, ...]:
    sound: list[Population] = []
    fault = ""
    for number in range(1, max([counted, *listed]) + 1):
        path = f"{POPULATIONS}/{number}"
        try:
            population = found.load(path, encoding.decode_population)
        except Damage as damage:
            fault = str(damage)
            break
        if population is None:
            # The last one listed may be partly uploaded, unless the status has counted it.
            fault = "it is missing" if number <= counted or number < listed[-1] else ""
            break
        if population.number != number:
            fault = f"it holds population {population.number}"
        elif found.groups[path].attributes.get("definition", 1) > definitions:
            fault = "the definition that it was made under is lost"
        if fault:
            del found.groups[path]
            break
        sound.append(population)
    if fault:
        found.truncated = True
        found.damage.append(
            f"population {len(sound) + 1} is damaged ({fault}). Only the {len(sound)} before it "
            "can be used. Resuming recomputes the rest."
        )
    return tuple(sound)


def _newest(
    found: Verification, series: str, decode: Callable[[Group], Part], remedy: str
) -> Part | None:
    tried: set[int] = set()
    # Listed anew each time, because the writer removes a group once it has written the next.
    while untried := set(members(found.store, series)) - tried:
        tried.add(number := max(untried))
        try:
            if (part := found.load(f"{series}/{number}", decode)) is not None:
                return part
        except Damage as damage:
            if found.store.get([f"{series}/{number}/{METADATA}"]) != [None]:
                found.damage.append(f"{series}/{number} is damaged ({damage}). {remedy}")
    return None


def _forget(found: Verification, series: str) -> None:
    found.groups = {path: g for path, g in found.groups.items() if not path.startswith(series)}
