"""Observed data as people save it, turned into `Measurements` in one canonical order.

A file becomes rows of cells (`delimited`, `workbook`), then a `DataTable` under its header
(`header`). Mappings and data frames join there (`memory`). `series` picks the columns (`design`,
`columns`), reads their cells (`numbers`, `times`), and orders rows and columns, so that how the
data was saved cannot change one bit of a result. What a file leaves open is never guessed in
silence: the error names the setting that settles it.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from abcdist.errors import InputError, within
from abcdist.models.files import locate, read_file
from abcdist.models.measurements import Measurements, Rectangle
from abcdist.problem.tables import delimited, memory, series, workbook
from abcdist.problem.tables.columns import Outputs
from abcdist.problem.tables.options import ReadOptions

__all__ = ["as_data", "read_data"]

MAX_DATA_BYTES = 50_000_000


def read_data(
    table: Mapping[str, Any],
    folder: Path,
    produces: Callable[[str], bool] | None = None,
    known: Sequence[str] = (),
    needs: Mapping[str, Any] | None = None,
) -> Measurements:
    """The data that a problem file's ``[data]`` table states. See `as_data` for the rest."""
    settings = ReadOptions.from_keys(table, others=("file", "values", "times"))
    if ("file" in table) == ("values" in table):
        raise InputError('needs either file = "data.csv" or values = [...], and not both.')
    outputs = Outputs(produces, tuple(known), **(needs or {}))
    if "values" in table:
        return _convert(table["values"], table.get("times"), settings, outputs, "values")
    if not isinstance(table["file"], str) or not table["file"].strip():
        raise InputError(f"must be a file's name, not {table['file']!r}.", place="file")
    return _convert(locate(folder, table["file"]), table.get("times"), settings, outputs, "file")


def as_data(
    observed: Any,
    *,
    times: Any = None,
    produces: Callable[[str], bool] | None = None,
    known: Sequence[str] = (),
    needs: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Measurements:
    """Read a number, an array, a mapping by column, a pandas object or the file at a path.

    ``produces`` says whether the models can give a column, and ``known`` lists those that they
    report by default. ``needs`` has the other fields of `Outputs`. ``settings``
    are the other keys of ``[data]``.
    """
    if isinstance(observed, str | os.PathLike):
        observed = Path(observed)
    given = ReadOptions.from_keys(
        {key: value for key, value in settings.items() if value is not None}
    )
    outputs = Outputs(produces, tuple(known), **(needs or {}))
    return _convert(observed, times, given, outputs, "observed")


def _convert(
    observed: Any, times: Any, settings: ReadOptions, outputs: Outputs, key: str
) -> Measurements:
    if isinstance(observed, Rectangle):  # another problem's `data`
        plain = Measurements.from_array(observed.values, observed.times, observed.columns)
        observed = observed.source.with_values(observed.values) if observed.source else plain
    if isinstance(observed, Path | Measurements) and times is not None:
        raise InputError("cannot be given for data that has its own time column.", place="times")
    if isinstance(observed, Measurements):
        return observed
    if isinstance(observed, Path):
        return _read(observed, settings, outputs)
    settings.refuse(("sheet", "encoding", "separator"), "data in a file")
    with within(key):
        return memory.convert(observed, times, settings, outputs)


def _read(path: Path, settings: ReadOptions, outputs: Outputs) -> Measurements:
    content = read_file(path, MAX_DATA_BYTES)
    reader = workbook if workbook.is_binary(content) else delimited
    if reader is workbook:
        settings.refuse(("encoding", "separator"), "a text file")
    else:
        settings.refuse(("sheet",), "a workbook")
    with within(file=str(path)):
        return series.assemble(reader.read(content, path.name, settings), settings, outputs)
