"""A model from its keys, as a problem file or an archive holds them, and back again."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abcdist.errors import InputError, within
from abcdist.models.external.usercode import load_function
from abcdist.models.files import locate
from abcdist.models.summarised import Summarised
from abcdist.problem import checks
from abcdist.problem.joint.stated import with_runs_read
from abcdist.problem.model import Model

KINDS = {
    "ode": "models.language.equations:ODE",
    "reactions": "models.language.reactions:Reactions",
    "sbml": "models.language.sbml:SBML",
    "petab": "problem.petab.simulator:PEtab",
    "python": "models.external.python:Function",
    "command": "models.external.command:Command",
}
_MODEL_KEYS = ("priors", "constraints", "constants", "conditions", "probability", "average")
_DESCRIBED = {"scipy", "custom", "posterior"}  # keys that mark a table as one stored prior


def model_from(keys: Any, folder: Path | None = None) -> Model:
    """Paths are relative to ``folder``. An archive has none: it holds the files' content."""
    keys = dict(checks.table(keys, "", "[models.name] with ode and priors"))
    if folder is not None and "summary" in keys:
        raise InputError("applies to the data and every model. Move it to [inference].", "summary")
    summary = keys.pop("summary", None)
    kinds = [kind for kind in KINDS if kind in keys]
    if len(kinds) != 1:
        if not kinds:
            checks.known_keys(keys, {*KINDS, *_MODEL_KEYS, *_every_option()})
        found = " and ".join(kinds) or "none"
        raise InputError(f"needs exactly one of {', '.join(KINDS)}, but has {found}.")
    kind, first = kinds[0], keys.pop(kinds[0])
    options = _options(kind)
    for key in keys.keys() - {*options, *_MODEL_KEYS}:
        if key in _every_option():
            raise InputError(f"does not apply to a model given by {kind!r}. Remove it.", key)
    checks.known_keys(keys, [*options, *_MODEL_KEYS])
    for name, option in options.items():
        if option.default is option.empty and name not in keys:
            raise InputError(f"is missing. A model given by {kind!r} needs it.", name)

    if kind == "sbml":
        by_id = ("priors", "constants", "initial")
        keys |= {key: _dotted(keys[key]) for key in by_id if key in keys}
        if isinstance(conditions := keys.get("conditions"), Mapping):
            keys["conditions"] = {label: _dotted(entry) for label, entry in conditions.items()}
    given = {key: keys[key] for key in options if key in keys}
    if folder is not None:
        with within(kind):
            first = _found_in(folder, kind, first)
        if kind in ("command", "python"):
            given["folder"] = folder
        if isinstance(keys.get("priors"), Mapping):
            keys["priors"] = with_runs_read(keys["priors"], folder)
    simulator = _class_of(kind)(first, **given)
    if summary:
        simulator = Summarised.from_keys(simulator, summary)
    return Model(simulator, **{key: keys[key] for key in _MODEL_KEYS if key in keys})


def keys_of(model: Model) -> dict[str, Any]:
    return {
        **model.simulator.describe(),
        "priors": model._stated.descriptions,
        **({"constraints": list(model.constraints)} if model.constraints else {}),
        **({"constants": model.constants} if model.constants else {}),
        **({"conditions": model.conditions} if model.conditions else {}),
        **({"average": model.average} if model.average > 1 else {}),
        "probability": model.probability,
    }


def _dotted(table: Any) -> Any:
    """TOML reads ``R1.k = ...``, a reaction's local parameter, as a table inside a table."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for name, value in table.items():
        nested = isinstance(value, Mapping) and not _DESCRIBED & value.keys()
        flat |= {f"{name}.{key}": item for key, item in value.items()} if nested else {name: value}
    return flat


def _found_in(folder: Path, kind: str, value: Any) -> Any:
    examples = {"python": "file.py:function", "sbml": "model.xml", "petab": "problem.yaml"}
    if kind in examples and not isinstance(value, str):
        raise InputError(f'is {value!r}, but must be text such as "{examples[kind]}".')
    if kind == "python":
        return load_function(value, folder)
    return locate(folder, value) if kind in examples else value


def _class_of(kind: str) -> Any:
    module, _, name = KINDS[kind].partition(":")
    return getattr(importlib.import_module(f"abcdist.{module}"), name)


def _options(kind: str) -> Mapping[str, inspect.Parameter]:
    """A simulator's keywords are its problem-file keys."""
    parameters = inspect.signature(_class_of(kind)).parameters
    return {n: p for n, p in parameters.items() if p.kind is p.KEYWORD_ONLY and n != "folder"}


def _every_option() -> set[str]:
    return {option for kind in KINDS for option in _options(kind)}
