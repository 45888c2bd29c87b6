"""How a run was made: its models, data, settings and versions, and what failed on the way."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from abcdist.analysis.checks.sampling import CAUSES, kept_failures
from abcdist.analysis.text import Table, counted, listed, number
from abcdist.archive.record import Record
from abcdist.models.base import Outcome

_BOTH_WORDS = frozenset({0, 1})
_MOST_FAILURES = 10
_ONE_VALUE = {"attachment", "scipy", "custom", "posterior"}  # keys of a table that is one value


@dataclass(frozen=True)
class Statement:
    table: Table
    sources: list[str]


def title(record: Record) -> str:
    # This kind of path splits at either slash, wherever the run was made.
    stem = PureWindowsPath(record.definitions[0].origin).stem
    names = list(record.definition.models)
    if stem and stem != "problem":
        return stem
    return listed(names) if len(names) <= 4 else counted(len(names), "model")


def models(record: Record) -> list[Statement]:
    stated = record.definition.models
    hidden = {"weight"} if len(stated) > 1 else {"weight", "probability"}
    return [
        _statement(f"Model {name}", {key: keys[key] for key in keys if key not in hidden})
        for name, keys in stated.items()
    ]


def settings(record: Record) -> Statement:
    return _statement("Settings", record.definition.settings)


def _statement(heading: str, keys: Mapping[str, Any]) -> Statement:
    return Statement(Table(heading, (), list(_rows(keys)), _BOTH_WORDS), list(_sources(keys)))


def versions(record: Record) -> Table:
    """Each package's version, or versions if the run was resumed with another."""
    seen: dict[str, dict[str, None]] = {}
    for definition in record.definitions:
        for package, version in definition.versions.items():
            seen.setdefault(package, {})[version] = None
    rows = [[package, ", then ".join(used)] for package, used in seen.items()]
    return Table("Versions", (), rows, _BOTH_WORDS)


def data_in_words(record: Record) -> str:
    data = record.definition.data
    words = counted(int(np.isfinite(data.values).sum()), "observed value")
    if data.names:
        words += f" of {listed(data.names)}"
    if data.times is not None:
        words += f", at times from {number(data.times.min())} to {number(data.times.max())}"
    if data.study:
        words += f", in {counted(len(data.experiments), 'experiment')}"
    if censored := int(data.censored().sum()):
        words += f", {censored:,} of them censored"
    missing = int(np.isnan(data.values).sum())
    return f"Data: {words}{f', with {missing:,} missing' if missing else ''}."


def failures(record: Record) -> Table | None:
    """The latest that were kept, which lie nearest the posterior."""
    definition, rows = record.definition, []
    for failure in kept_failures(record)[-_MOST_FAILURES:]:
        values = zip(definition.parameters, failure.parameters, strict=True)
        place = ", ".join(f"{name} = {x:.6g}" for name, x in values if not math.isnan(x))
        last_line = failure.message.strip().rpartition("\n")[2][:200]
        cause = ": ".join(filter(None, [CAUSES[Outcome(failure.outcome)], last_line]))
        rows.append([list(definition.models)[failure.model], place, cause])
    header = ["model", "parameters", "cause"]
    return Table("Some failed simulations", header, rows, frozenset(range(3))) if rows else None


def _rows(keys: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in keys.items():
        if isinstance(value, Mapping) and not _ONE_VALUE & set(value):
            yield from _rows(value, f"{prefix}{key}.")
        elif key == "reactions" and isinstance(value, list):
            yield from ([f"reaction {place}", str(each)] for place, each in enumerate(value, 1))
        else:
            yield [prefix + key, _value(value)]


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_value, value))
    if not isinstance(value, Mapping):
        return f"{value:.12g}" if isinstance(value, float) else str(value)
    if "posterior" in value:
        return str(value["posterior"])
    if "scipy" in value:
        if any(isinstance(each, list) for each in value.get("arguments", ())) or "table" in value:
            return f"scipy.stats.{value['scipy']}, stored in the archive"
        named = [f"{key}={_value(each)}" for key, each in value.get("keywords", {}).items()]
        return f"scipy.stats.{value['scipy']}({_value([*value.get('arguments', ()), *named])})"
    if value.get("type") == "number":
        return str(value["digest"])
    return "the code below" if value.get("source") else "stored in the archive"


def _sources(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping) and "attachment" in value:
        yield from filter(None, [value.get("source")])
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _sources(item)
