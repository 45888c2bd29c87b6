"""Where things are in an archive, and whether a place holds one."""

from __future__ import annotations

import json
import re

import numpy as np

from abcdist.archive.codec import Files, encode_arrays, encode_group, numbers
from abcdist.archive.encoding import FORMAT, FORMAT_KEY
from abcdist.archive.store import HOUSEKEEPING, METADATA, Store
from abcdist.errors import AbcdistError, InputError

STATUS = "status"
DEFINITIONS = "definitions"
POPULATIONS = "populations"
CHECKPOINTS = "checkpoints"
PREDICTIVE = "predictive"
SERIES = (DEFINITIONS, POPULATIONS, CHECKPOINTS, PREDICTIVE)  # each holds groups 1, 2, 3, ...
SET_ASIDE = f"{HOUSEKEEPING}/damaged"


def scaffolding(number: int) -> Files:
    """The files that hold no results but make the archive a zarr hierarchy. The root's is last.

    ``number`` is the format of its definitions.
    """
    note = "Empty. Its folder holds the writer's lock, and any groups set aside as damaged."
    return {
        **encode_arrays(numbers(HOUSEKEEPING, np.empty(0, np.uint8), note=note)),
        **{f"{series}/{METADATA}": encode_group({}) for series in SERIES},
        METADATA: encode_group({FORMAT_KEY: number}),
    }


def members(store: Store, series: str) -> list[int]:
    """The numbers of the groups in a series, in order, whether or not they verify."""
    names = store.children(series)
    return sorted(int(name) for name in names if re.fullmatch("[1-9][0-9]*", name))


def stated_format(store: Store, key: str = METADATA) -> int | None:
    (document,) = store.get([key])
    try:
        number = json.loads(document or b"")["attributes"][FORMAT_KEY]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return number if isinstance(number, int) and number >= 1 else None


def is_vacant(store: Store) -> bool:
    """Whether there is nothing here, or only what a creation that never finished has left."""
    names = set(store.children(""))
    if not names:
        return True
    return (
        HOUSEKEEPING in names
        and names <= {HOUSEKEEPING, STATUS, *SERIES}
        and set(store.children(HOUSEKEEPING)) <= {"lock", "staging", "discarded", METADATA}
        and not members(store, POPULATIONS)
        and not members(store, CHECKPOINTS)
    )


def format_of(store: Store) -> int | None:
    """The archive's format, or None if this is none. If the root is damaged, see definition 1."""
    if number := stated_format(store):
        return number
    return None if is_vacant(store) else stated_format(store, f"{DEFINITIONS}/1/{METADATA}")


def require_archive(store: Store) -> None:
    number = format_of(store)
    if number is None and is_vacant(store):
        raise InputError(
            f"There is no archive at {store.location}. Check the path, or start a run there."
        )
    if number is None:
        raise InputError(
            f"{store.location} is not an abcdist archive: it has no {METADATA} that gives an "
            f"{FORMAT_KEY}. Give the folder that a run made, such as run.zarr."
        )
    if number > FORMAT:
        raise AbcdistError(
            f"{store.location} is an archive of format {number}, from a newer abcdist. This one "
            f"reads formats up to {FORMAT}. Upgrade abcdist to open it."
        )


def require_vacant(store: Store) -> None:
    if is_vacant(store):
        return
    if format_of(store) is None:
        raise InputError(
            f"{store.location} already exists, and is not empty. Choose another place for the "
            "archive."
        )
    raise InputError(
        f"{store.location} already holds a run, and an archive is never overwritten. Continue it "
        f"with 'abcdist resume {store.location}', or choose another place for the archive."
    )
