"""Arrays and attributes to and from the files that hold them, by zarr-python, in memory.

This is the only module that uses zarr. The import takes a fifth of a second, so it is made on
first use: by the writer's thread in a run with an archive, and never in a run without one.

Format 1 keeps each array as one uncompressed little-endian chunk. Every option that decides this
is stated here, so that neither zarr's defaults nor a user's zarr configuration can change it.
"""

from __future__ import annotations

import functools
import json
import math
import re
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcdist.archive.store import METADATA
from abcdist.arrays import Array

Files = dict[str, bytes]

_NUMERIC = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)")
# With NaN, other readers of a damaged archive can tell a missing chunk from data.
_FILL_VALUES = {"f": math.nan, "c": complex(math.nan, math.nan)}
# Setting up a zarr array costs more than coding its chunk, and most populations of a run have the
# same shapes, so arrays are reused. A run with a learned distance has a few dozen shapes.
_ARRAYS_REUSED = 128


@dataclass(frozen=True)
class Variable:
    """An array that waits to be encoded. It owns its values."""

    values: Array
    dimensions: tuple[str, ...]
    attributes: tuple[tuple[str, str], ...] = ()


Variables = dict[str, Variable]


def numbers(
    name: str, values: Array, dimensions: Sequence[str] = (), **attributes: str
) -> Variables:
    """A copy of a numeric array. Dimensions that are not given are named after it."""
    values = np.asarray(values)
    if not _NUMERIC.fullmatch(values.dtype.name):
        raise TypeError(f"An archive holds numeric arrays, but {name} is of type {values.dtype}.")
    names = tuple(dimensions) or tuple(f"{name}_axis_{axis}" for axis in range(values.ndim))
    copy = values.astype(values.dtype.name, order="C")
    return {name: Variable(copy, names, tuple(attributes.items()))}


def labels(name: str, words: Iterable[str], dimensions: Sequence[str] = ()) -> Variables:
    """An array of text that labels a dimension: by default, that of the same name."""
    valid = [word.encode(errors="backslashreplace").decode() for word in words]
    return {name: Variable(np.array(valid, dtype=object), tuple(dimensions) or (name,))}


def encode_arrays(variables: Mapping[str, Variable]) -> Files:
    files = {}
    for name, variable in variables.items():
        values = variable.values
        array, stored = _array_to_write(
            values.shape,
            values.dtype,
            variable.dimensions,
            variable.attributes,
            threading.get_ident(),
        )
        files[f"{name}/{METADATA}"] = stored[METADATA].to_bytes()
        if values.size:
            array[...] = values
            key = _chunk_key(values.shape)
            files[f"{name}/{key}"] = stored.pop(key).to_bytes()
    return files


def decode_array(files: Mapping[str, bytes], name: str) -> Array:
    """A numeric array. A missing chunk is a `KeyError`, where zarr would give fill values."""
    metadata = files[f"{name}/{METADATA}"]
    shape, dtype = _checked_layout(name, metadata)
    if not math.prod(shape):
        return np.empty(shape, dtype)
    key = _chunk_key(shape)
    chunk = files[f"{name}/{key}"]
    if len(chunk) != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"the chunk of {name} does not fit its shape")
    array, stored = _array_to_read(metadata, threading.get_ident())
    stored[key] = _buffer(chunk)
    try:
        return np.asarray(array[...])
    finally:
        del stored[key]


def encode_group(attributes: Mapping[str, Any]) -> bytes:
    """A group's ``zarr.json``. The attributes are plain JSON values."""
    import zarr

    stored: dict[str, Any] = {}
    zarr.create_group(stored, zarr_format=3, attributes=dict(attributes))
    return stored[METADATA].to_bytes()


def _checked_layout(name: str, metadata: bytes) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """An array's shape and type, if it is laid out as format 1 says.

    zarr runs whichever codec the metadata names, and one of them unpickles. Reading an archive
    must run none of its code, so zarr is given nothing but plain numbers in one chunk.
    """
    stated = json.loads(metadata)
    shape = tuple(stated["shape"])
    if not _NUMERIC.fullmatch(stated["data_type"]):
        raise ValueError(f"{name} is not numeric")
    if (
        stated["zarr_format"] != 3
        or [codec["name"] for codec in stated["codecs"]] != ["bytes"]
        or tuple(stated["chunk_grid"]["configuration"]["chunk_shape"]) != _chunk_shape(shape)
        or stated["chunk_key_encoding"] != {"name": "default", "configuration": {"separator": "."}}
    ):
        raise ValueError(f"{name} is not one uncompressed chunk")
    return shape, np.dtype(stated["data_type"])


# Each of these gives a zarr array and the dict that is its store. Its chunk passes through that
# dict, so ``thread`` is part of the cache's key: no two threads share one.


@functools.lru_cache(_ARRAYS_REUSED)
def _array_to_write(
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    dimensions: tuple[str, ...],
    attributes: tuple[tuple[str, str], ...],
    thread: int,
) -> tuple[Any, dict[str, Any]]:
    import zarr
    from zarr.codecs import BytesCodec, VLenUTF8Codec

    is_text = dtype.kind == "O"
    stored: dict[str, Any] = {}
    array = zarr.create_array(
        stored,
        zarr_format=3,
        shape=shape,
        chunks=_chunk_shape(shape),
        dtype=str if is_text else dtype,
        fill_value="" if is_text else _FILL_VALUES.get(dtype.kind, dtype.type(0)),
        filters=None,
        compressors=None,
        serializer=VLenUTF8Codec() if is_text else BytesCodec(endian="little"),
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dimensions,
        attributes=dict(attributes),
        config={"order": "C", "write_empty_chunks": True},  # or a chunk of zeros is left out
    )
    return array, stored


@functools.lru_cache(_ARRAYS_REUSED)
def _array_to_read(metadata: bytes, thread: int) -> tuple[Any, dict[str, Any]]:
    import zarr

    stored = {METADATA: _buffer(metadata)}
    return zarr.open_array(stored, zarr_format=3, mode="r"), stored


def _buffer(content: bytes) -> Any:
    from zarr.buffer.cpu import Buffer

    return Buffer.from_bytes(content)


def _chunk_shape(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(max(size, 1) for size in shape)  # zarr allows no chunk of length 0


def _chunk_key(shape: Sequence[int]) -> str:
    return "c" + ".0" * len(shape)
