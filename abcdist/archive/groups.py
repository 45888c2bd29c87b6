"""Sealed zarr groups: a few arrays and attributes that are either whole or known not to be.

zarr reads a missing chunk as its fill value, so a half-written group looks like a result. Here a
group's ``zarr.json`` lists the SHA-256 of every other file in it, has a checksum of its own, and is
the last thing to appear. Each array is one uncompressed chunk. That part of zarr v3 is small enough
to encode directly, which spares each run the import of zarr and its event loop.
"""

from __future__ import annotations

import hashlib
import json
import math
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcdist.archive.store import METADATA, Store
from abcdist.arrays import Array

Files = dict[str, bytes]

_FILL_VALUES = {"b": False, "i": 0, "u": 0, "f": "NaN", "c": ["NaN", "NaN"]}
_NUMERIC = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)")
_MEMBER = re.compile(r"[a-z0-9_]+/(zarr\.json|c(\.0)*)")


class Damage(Exception):
    """A group is not as it was written. The message says how."""


@dataclass(frozen=True)
class Group:
    """A group's attributes, and its arrays as the files that hold them."""

    attributes: Mapping[str, Any]
    files: Mapping[str, bytes]

    def array(self, name: str) -> Array:
        metadata = json.loads(self.files[f"{name}/{METADATA}"])
        shape = metadata["shape"]
        if not _NUMERIC.fullmatch(metadata["data_type"]):
            raise ValueError(f"{name} is not numeric")
        dtype = np.dtype(metadata["data_type"])
        chunk = self.files[_chunk_key(name, shape)] if math.prod(shape) else b""
        return np.frombuffer(chunk, dtype.newbyteorder("<")).astype(dtype).reshape(shape)

    def sealed(self) -> Files:
        """Every file to store, the group's own ``zarr.json`` last."""
        content = {**self.attributes, "files": {k: _sha256(v) for k, v in self.files.items()}}
        checksum = _sha256(to_json(content))
        return {**self.files, METADATA: group_metadata({**content, "checksum": checksum})}


def read_group(store: Store, path: str) -> Group | None:
    """The group at ``path``, verified; None if it was never sealed."""
    (document,) = store.get([f"{path}/{METADATA}"])
    if document is None:
        return None
    try:
        attributes = json.loads(document)["attributes"]
        intact = attributes.pop("checksum") == _sha256(to_json(attributes))
        digests = dict(attributes.pop("files"))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise Damage(f"its {METADATA} is unreadable") from None
    if not intact:
        raise Damage(f"its {METADATA} does not match its checksum")
    if not all(_MEMBER.fullmatch(key) for key in digests):
        raise Damage(f"its {METADATA} names files outside the group")
    files = {}
    for key, content in zip(digests, store.get([f"{path}/{k}" for k in digests]), strict=True):
        if content is None:
            raise Damage(f"{key} is missing")
        if _sha256(content) != digests[key]:
            raise Damage(f"{key} does not match its checksum")
        files[key] = content
    return Group(attributes, files)


def to_json(value: object) -> bytes:
    """Strict, compact JSON that keeps the order of mappings."""
    return json.dumps(value, allow_nan=False, separators=(",", ":"), default=_plain).encode()


def group_metadata(attributes: Mapping[str, Any]) -> bytes:
    return to_json({"zarr_format": 3, "node_type": "group", "attributes": attributes})


def numbers(name: str, values: Array, dimensions: Sequence[str] = (), **attributes: str) -> Files:
    """The files of a numeric array. Unless named, its dimensions are its own."""
    values = np.asarray(values)
    data_type = values.dtype.name
    if not _NUMERIC.fullmatch(data_type):
        raise TypeError(f"An archive holds numeric arrays, but {name} is of type {values.dtype}.")
    codec = {"name": "bytes", "configuration": {"endian": "little"}}
    return _array_files(
        name,
        values.shape,
        values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes(),
        data_type=data_type,
        fill_value=_FILL_VALUES[values.dtype.kind],
        codecs=[codec],
        dimension_names=list(dimensions) or [f"{name}_axis_{i}" for i in range(values.ndim)],
        attributes=attributes,
    )


def labels(name: str, words: Sequence[str]) -> Files:
    """The files of an array of text that labels the dimension of the same name."""
    encoded = [word.encode(errors="backslashreplace") for word in words]
    items = b"".join(struct.pack("<I", len(word)) + word for word in encoded)
    return _array_files(
        name,
        (len(words),),
        struct.pack("<I", len(words)) + items,
        data_type="string",
        fill_value="",
        codecs=[{"name": "vlen-utf8", "configuration": {}}],
        dimension_names=[name],
        attributes={},
    )


def _array_files(name: str, shape: Sequence[int], chunk: bytes, **fields: object) -> Files:
    grid = {"chunk_shape": [max(size, 1) for size in shape]}
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "chunk_grid": {"name": "regular", "configuration": grid},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        **fields,
    }
    files = {f"{name}/{METADATA}": to_json(metadata)}
    if math.prod(shape):
        files[_chunk_key(name, shape)] = chunk
    return files


def _chunk_key(name: str, shape: Sequence[int]) -> str:
    return f"{name}/c" + ".0" * len(shape)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"An archive's attributes are JSON, which has no {type(value).__name__}.")
