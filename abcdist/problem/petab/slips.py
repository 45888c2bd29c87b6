"""What a spreadsheet or a typist did to a table that the petab library has refused.

The library often reports only a distant effect, such as a parameter that nothing uses.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence

from abcdist.errors import InputError

_REQUIRED = {  # by the first word of the YAML file's key
    "measurement": "observableId",
    "condition": "conditionId",
    "observable": "observableId",
    "parameter": "parameterId",
}
_NUMBERS = ("measurement", "time", "lowerBound", "upperBound", "nominalValue")


def name_any_slip(tables: Mapping[str, Sequence[str]], files: Mapping[str, bytes]) -> None:
    """Raises `InputError` for the first one. ``tables`` has the files' names by kind."""
    for kind, names in tables.items():
        if required := _REQUIRED.get(kind.partition("_")[0]):
            for name in names:
                if slip := _slip_in(files[name].decode("utf-8-sig", errors="replace"), required):
                    raise InputError(f"names the table {name}, {slip}")


def _slip_in(text: str, required: str) -> str | None:
    if "\0" in text:  # UTF-16, of which the library's own message is clearer
        return None
    reader = csv.reader(io.StringIO(text, newline=None), delimiter="\t")
    header = next(filter(None, reader), [])
    if len(header) == 1 and (mark := next((m for m in ",;" if m in header[0]), None)):
        return f"whose cells are separated by {mark!r}. Save it with tabs between cells."
    if required not in header:
        return (
            f"whose first line has no column {required}. It must be the header, in PEtab's own "
            "spelling and case, with tabs between cells."
        )
    for row in filter(None, reader):
        if not "".join(row).strip():
            return f"whose line {reader.line_num} has only empty cells. Delete that line."
        for column, cell in zip(header, row, strict=False):
            if column in _NUMBERS and cell.strip() and not _is_number(cell):
                return (
                    f"whose line {reader.line_num} has {cell[:40]!r} under {column}. Write a plain "
                    "number, with a point for decimals."
                )
    return None


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return cell.isascii()
