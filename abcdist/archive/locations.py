"""From what the user typed to a store."""

from __future__ import annotations

import os
import re

from abcdist.archive.folder import Folder
from abcdist.archive.store import Location, WritableStore
from abcdist.errors import InputError


def store_at(location: Location) -> WritableStore:
    text = os.fspath(location)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is no place for an archive. Give a path, such as run.zarr.")
    if text.startswith("s3://"):
        from abcdist.archive.bucket import Bucket

        return Bucket(text)
    if text.startswith("s3:/"):
        raise InputError(
            f"{text} has lost a slash, as a URL does in a pathlib.Path. "
            "Give s3://BUCKET/PREFIX as a string."
        )
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]*://", text):
        raise InputError(
            f"{text} is a kind of URL that cannot hold an archive. "
            "Give a path, or s3://BUCKET/PREFIX."
        )
    return Folder(text)
