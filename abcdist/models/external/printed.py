"""Read the numbers that a program printed."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.models.external.returned import NamedOutputs, Unusable, conform
from abcdist.models.measurements import Measurements

_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_R_INDEX = re.compile(r"^\[\d+\]\s+")  # as in R's "[1] 0.5 0.7"
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")


def read_printed(text: str) -> Any:
    """A table or a flat list of numbers; or, under a header line, a mapping by column."""
    whole = [_R_INDEX.sub("", line.strip()) for line in text.splitlines()]
    whole = [line for line in whole if line.strip("[], ")[:1] not in ("", "#")]
    lines = [line.strip("[], ") for line in whole]
    if not lines:
        raise Unusable("printed nothing. It must print its numbers to standard output.")
    rows = [_SEPARATOR.split(line) for line in lines]
    header = None
    if len(rows) > 1 and all(_number(word) is None for word in rows[0]):
        header, rows, lines = _cells(lines[0]), rows[1:], lines[1:]
        if whole[0].startswith(",") and not whole[1].startswith(","):
            header.insert(0, "")
        # In a row that is short without them, commas at the ends stand for empty cells.
        rows = [
            _SEPARATOR.split(line) if len(row) < len(header) else row
            for row, line in zip(rows, whole[1:], strict=True)
        ]
        if not header[0]:  # row names, as from R's write.csv and pandas' to_csv
            header, rows = header[1:], [row[1:] for row in rows]
    labels = _labels(header, lines) if header else {}
    if header and labels:
        rows = [
            [w for w, name in zip(_cells(x), header, strict=True) if name not in labels]
            for x in lines
        ]
        header = [name for name in header if name not in labels]
    table = [[_number(word) for word in row] for row in rows]
    for line, row in zip(lines, table, strict=True):
        if None in row or (header and len(row) != len(header)):
            wanted = f"a number for each of {header}" if header else "only numbers"
            raise Unusable(
                f"printed the line {line[:80]!r}, where {wanted} should be. Print other messages "
                "to standard error, or start them with #."
            )
    if header:
        return dict(zip(header, np.array(table).T, strict=True)) | labels
    if len({len(row) for row in table}) > 1:
        return np.array([number for row in table for number in row])
    return np.array(table).squeeze()


def _cells(line: str) -> list[str]:
    words = re.split(r"[,;\t]" if re.search(r"[,;\t]", line) else r"\s+", line)
    return [word.strip("\"' ") for word in words]


def _labels(header: list[str], lines: list[str]) -> dict[str, list[str]]:
    """The columns that hold text throughout, beside some that do not."""
    rows = [_cells(line) for line in lines]
    if any(len(row) != len(header) for row in rows):
        return {}
    columns = dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))
    texts = {n: own for n, own in columns.items() if all(_number(word) is None for word in own)}
    return texts if len(texts) < len(columns) else {}


def conform_printed(text: str, wanted: Measurements) -> Floats:
    result, shape = read_printed(text), wanted.rectangle.shape
    if isinstance(wanted, NamedOutputs):
        return conform(result, wanted)
    if isinstance(result, dict) and wanted.names is None:
        result = np.column_stack(list(result.values()))
    elif isinstance(result, np.ndarray):
        if result.size != wanted.size:
            raise Unusable(
                f"printed {result.size} numbers, but the data has {wanted.size}, in the shape "
                f"{shape}. To print other columns too, name them all in a header line."
            )
        if result.ndim < 2 or result.shape != shape[::-1]:  # `conform` refuses a transpose
            result = result.reshape(shape)
    return conform(result, wanted)


def _number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        if word in ("NA", ""):
            return np.nan
    try:
        return float(_FORTRAN_EXPONENT.sub("e", word))
    except ValueError:
        return None
