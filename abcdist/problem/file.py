"""The problem file: TOML that maps, key for key, onto `Model`, `Problem` and `run`."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from abcdist.errors import InputError, within
from abcdist.models.external.usercode import load_function
from abcdist.models.measurements import Measurements
from abcdist.problem import checks
from abcdist.problem.keys import model_from
from abcdist.problem.model import Model, columns_of
from abcdist.problem.petab.defaults import PETAB_SETTINGS, own_data
from abcdist.problem.settings import overridden
from abcdist.problem.tables import read_data
from abcdist.problem.text import read_toml

_TABLES = ("data", "models", "inference")


class ProblemFile:
    """A file's tables, with any ``table.key=value`` assignments made in them.

    PEtab's YAML file stands for one whose only model is that problem, under the file's name.
    """

    def __init__(self, path: str | os.PathLike[str], assignments: Sequence[str] = ()) -> None:
        self.name, self.folder = os.fspath(path), Path(path).parent
        if Path(path).suffix.lower() in (".yaml", ".yml"):
            self.tables: dict[str, Any] = {"models": {Path(path).stem: {"petab": Path(path).name}}}
        else:
            self.tables = read_toml(Path(path))
        changes = assigned(assignments)
        with within(file=self.name):
            for key, value in self.tables.items():
                if key not in _TABLES and not isinstance(value, Mapping):
                    raise InputError(
                        "stands outside any table. Move it under [data], [models.NAME] or "
                        "[inference].",
                        key,
                    )
            checks.known_keys(self.tables, _TABLES)
            stated = checks.table(self.tables.get("inference", {}), "inference", "[inference]")
            self.tables["inference"] = overridden(stated, changes.pop("inference", {}))
            _merge(self.tables, changes)
        if self._has_petab:
            self.tables["inference"] = PETAB_SETTINGS | self.tables["inference"]

    @property
    def _has_petab(self) -> bool:
        models = self.tables.get("models")
        each = models.values() if isinstance(models, Mapping) else ()
        return any(isinstance(keys, Mapping) and "petab" in keys for keys in each)

    @property
    def has_data(self) -> bool:
        return "data" in self.tables or self._has_petab

    @property
    def states_experiments(self) -> bool:
        keys = self.tables.get("data")
        stated = isinstance(keys, Mapping) and (keys.get("condition") or keys.get("inputs"))
        return bool(stated) or self._has_petab

    def models(self) -> dict[str, Model]:
        with within(file=self.name):
            if not self.tables.get("models"):
                raise InputError("has no model. Add a [models.NAME] table.")
            models = {}
            for name, keys in checks.table(self.tables["models"], "models", "[models.a]").items():
                with within(f"models.{name}"):
                    models[name] = model_from(keys, self.folder)
        return models

    def data(self, models: Mapping[str, Model]) -> Measurements:
        with within(file=self.name):
            if own := own_data({name: model.simulator for name, model in models.items()}):
                if "data" in self.tables:
                    raise InputError(
                        "does not go with PEtab, which has its own. Remove it.", "data"
                    )
                return own
            if "data" not in self.tables:
                raise InputError('has no data. Add a [data] table, with file = "data.csv".')
            table = checks.table(self.tables["data"], "data", '[data] with file = "data.csv"')
            with within("data"):
                return read_data(table, self.folder, **columns_of(models))

    def settings(self) -> dict[str, Any]:
        with within(file=self.name):
            return with_functions_loaded(self.tables["inference"], self.folder)


def with_functions_loaded(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """With a distance or summary that is written ``"file.py:function"`` replaced by that."""
    loaded = dict(keys)
    for key in ("distance", "summary"):
        if isinstance(given := keys.get(key), str) and ":" in given:
            with within(f"inference.{key}"):
                loaded[key] = load_function(given, folder)
    return loaded


def assigned(assignments: Sequence[str]) -> dict[str, Any]:
    """The tables that ``--set`` flags make. A value is TOML or else text, and nothing unsets."""
    tables: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        try:
            nested = tomllib.loads(f"{key} = 0") if equals else {}
        except tomllib.TOMLDecodeError:
            nested = {}
        if len(nested) != 1 or not isinstance(next(iter(nested.values())), dict):
            raise InputError(
                f"--set {assignment} should have the form TABLE.KEY=VALUE, as in "
                "--set inference.seed=2."
            )
        with within(file="--set"):
            checks.known_keys(nested, _TABLES)
        innermost = nested
        while isinstance(inner := innermost[name := next(iter(innermost))], dict):
            innermost = inner
        innermost[name] = _value(text)
        _merge(tables, nested, unset=False)
    return tables


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"] if text.strip() else None
    except tomllib.TOMLDecodeError:
        return text.strip()


def _merge(tables: dict[str, Any], changes: Mapping[str, Any], unset: bool = True) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(tables.get(key), dict):
            _merge(tables[key], value, unset)
        elif value is None and unset:
            tables.pop(key, None)
        else:
            tables[key] = value
