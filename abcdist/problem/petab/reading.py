"""From a PEtab YAML file to its tables, through the ``petab`` library."""

from __future__ import annotations

import csv
import io
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abcdist.errors import InputError, optional, within
from abcdist.models.files import read_file
from abcdist.models.language.formulas import ALWAYS_TIME
from abcdist.models.language.sbml.document import read_model
from abcdist.models.language.sbml.model import SBMLModel
from abcdist.models.language.sbml.screening import MAX_BYTES
from abcdist.models.language.sbml.submodels import flattened
from abcdist.problem.petab import version1, version2
from abcdist.problem.petab.slips import name_any_slip
from abcdist.problem.petab.tables import Tables

_MOST_FAULTS, _LONGEST_FAULT = 5, 600
# Columns by which pyPESTO marks measurements that are not plain numbers.
_OTHER_KINDS = ("measurementType", "censoringBounds", "measurementCategory")


@dataclass(frozen=True)
class Source:
    files: Mapping[str, bytes]  # by the names that the YAML file gives them, itself the first
    sbml: bytes
    model: SBMLModel
    tables: Tables
    measurement_table: list[list[str]]  # as text, under its header


def read(path: Path) -> Source:
    optional("petab", extra="petab", purpose="Reading PEtab")
    files = {path.name: read_file(path, MAX_BYTES)}
    with within(file=str(path)):
        version, own, model_file = _contents(files[path.name])
        for name in (*(name for names in own.values() for name in names), model_file):
            if "://" in name:
                raise InputError(
                    f"names the address {name}. Download that file, and name the copy."
                )
            files[name] = read_file(path.parent / name, MAX_BYTES)
    with within(file=str(path.parent / model_file)):
        sbml = flattened(files[model_file], path.parent / model_file)
        model = read_model(sbml)
    with within(file=str(path)):
        try:
            tables, table = _tables(
                path, version, model, [files[n] for n in own["measurement_files"]]
            )
        except InputError:
            name_any_slip(own, files)
            raise
    return Source(files, sbml, model, tables, table)


def _tables(
    path: Path, version: int, model: SBMLModel, measurements: list[bytes]
) -> tuple[Tables, list[list[str]]]:
    reader = version1 if version == 1 else version2
    with _explained():
        problem, faults = reader.load(path.resolve())
    if faults:
        shown = "".join(f"\n  {fault[:_LONGEST_FAULT]}" for fault in faults[:_MOST_FAULTS])
        raise InputError(f"is not valid PEtab. The petab library says:{shown}")
    table = _measurement_table(measurements)
    with _explained():
        tables = reader.tables_of(problem, "time" if "time" in model else ALWAYS_TIME)
    if len(table) - 1 != len(tables.rows):
        raise InputError("has rows of measurements that are not plain lines of cells.")
    return tables, table


def _contents(content: bytes) -> tuple[int, dict[str, list[str]], str]:
    """The version, the tables' files by kind, and the model's file."""
    import yaml

    with _explained():
        keys = yaml.safe_load(content)
    version = str(keys.get("format_version"))[:2] if isinstance(keys, dict) else "None"
    if version not in ("1", "1.", "2", "2."):
        raise InputError(
            "is no PEtab problem of version 1 or 2: it lacks such a format_version. A problem "
            "file of this program's own is TOML, and ends in .toml."
        )
    if keys.get("extensions"):
        raise InputError(
            f"uses the extension {next(iter(keys['extensions']))}, which is not supported."
        )
    with _explained():
        inner = keys.get("problems") or [{}]
        merged = {**keys, **inner[0]}
        models = [{"location": name} for name in merged.get("sbml_files") or ()]
        models += (merged.get("model_files") or {}).values()
        kinds = [key for key in merged if key.endswith(("_file", "_files"))]
        own = {
            kind: list(map(str, [names] if isinstance(names, str) else names or ()))
            for kind in kinds
            for names in [merged[kind]]
            if kind not in ("sbml_files", "model_files")
        }
        languages, locations = (
            {m.get("language", "sbml") for m in models},
            [m["location"] for m in models],
        )
    if len(models) != 1 or len(inner) != 1:
        count = max(len(models), len(inner) * bool(models))
        raise InputError(f"has {count} models, but only problems with exactly one are supported.")
    if languages != {"sbml"}:
        raise InputError(f"has a model in {languages.pop()}, but only SBML is supported.")
    if not own.get("measurement_files"):
        raise InputError("names no measurement_files, so there is nothing to fit.")
    return int(version[0]), own, str(locations[0])


def _measurement_table(contents: list[bytes]) -> list[list[str]]:
    rows: list[dict[str, str]] = []
    for content in contents:
        text = io.StringIO(content.decode("utf-8-sig", errors="replace"), newline=None)
        rows += csv.DictReader(text, delimiter="\t", restval="")
    header = [name for name in dict.fromkeys(name for row in rows for name in row) if name]
    for column in _OTHER_KINDS:
        if kind := next(filter(None, (row.get(column) for row in rows)), None):
            raise InputError(f"has {kind!r} in the column {column}, which is not supported.")
    return [header, *([row.get(name, "") for name in header] for row in rows)]


@contextmanager
def _explained() -> Iterator[None]:
    """The library's errors are of many kinds, and its notes on the way are of no use here."""
    logger: Any = logging.getLogger("petab")
    silent, propagates = logging.NullHandler(), logger.propagate
    logger.addHandler(silent)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()[:_LONGEST_FAULT]}"
        hint = "Its tables must be UTF-8, with tabs between cells. "
        hint *= isinstance(error, LookupError | UnicodeError) or "Field required" in cause
        raise InputError(
            f"cannot be read as PEtab. {hint}The petab library says: {cause}"
        ) from None
    finally:
        logger.removeHandler(silent)
        logger.propagate = propagates
