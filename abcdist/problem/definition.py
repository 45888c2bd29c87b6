"""A problem as plain data, for an archive or a worker, and back again.

None of our own classes is pickled, so a later release can rebuild what an earlier one stored. Only
the user's code is, as opaque attachments that are opened by `problem_of` alone.
"""

from __future__ import annotations

import datetime
import functools
import hashlib
import importlib.metadata
import itertools
import math
import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abcdist._version import __version__
from abcdist.errors import InputError, within
from abcdist.models.external import usercode
from abcdist.models.measurements import Measurements
from abcdist.problem.bound import BoundProblem
from abcdist.problem.joint.stated import parameters_of
from abcdist.problem.keys import keys_of, model_from
from abcdist.problem.problem import Problem, restored_problem
from abcdist.problem.settings import Settings, checked


@dataclass(frozen=True)
class Definition:
    """A problem and its settings, from one population on. Resuming with changes adds another.

    ``models`` maps each name to its problem-file keys as strict JSON, always with ``priors`` and
    a normalised ``probability``. Where a value was a file or Python code it is
    ``{"attachment": name}``, with its ``"source"`` text where that is known.
    """

    models: Mapping[str, Mapping[str, Any]]
    data: Measurements
    settings: Mapping[str, Any]  # the [inference] keys as strict JSON, the seed among them
    attachments: Mapping[str, bytes] = field(default_factory=dict)  # opaque, until a resume
    versions: Mapping[str, str] = field(default_factory=dict)  # abcdist, python, numpy, ...
    origin: str = ""  # the problem file, if there was one
    assignments: tuple[str, ...] = ()  # the ``--set`` flags that changed its data or models
    created: str = ""  # ISO 8601, UTC
    first_population: int = 1
    changes: tuple[str, ...] = ()  # how it differs from the definition before it, in words

    @property
    def parameters(self) -> tuple[str, ...]:
        """Every model's parameter names, each once: the columns of a population."""
        each = (parameters_of(keys["priors"]) for keys in self.models.values())
        return tuple(dict.fromkeys(itertools.chain(*each)))

    @property
    def has_code(self) -> bool:
        """Whether any of it is the user's own Python."""
        return _holds_code([self.models, self.settings])


def _holds_code(value: Any) -> bool:
    if isinstance(value, Mapping):
        return value.get("type") == "python" or _holds_code(list(value.values()))
    return isinstance(value, list) and any(map(_holds_code, value))


def definition_of(problem: Problem, settings: Settings, *, with_code: bool) -> Definition:
    """Without ``with_code`` nothing is pickled, and the result cannot be run elsewhere."""
    packer = _Packer(with_code)
    # Not `sum`, whose last bit differs between Python versions: a resumed run compares these.
    *_, total = itertools.accumulate(model.probability for model in problem.models.values())
    models = {}
    for name, model in problem.models.items():
        with within(f"models.{name}"):
            keys = packer.plain(keys_of(model))
        models[name] = {
            **keys,
            "probability": model.probability / total,
            "weight": model.probability,
        }
    with within("inference"):
        stated = packer.plain(settings.describe())
    return Definition(
        models=models,
        data=problem.measurements,
        settings=stated,
        attachments=packer.attachments,
        versions=_versions(),
        origin=os.path.abspath(problem._file) if problem._file else "",
        assignments=problem._assignments,
        created=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    )


def problem_of(definition: Definition) -> tuple[Problem, Settings]:
    """This runs the stored code."""
    models = {}
    for name, stored in definition.models.items():
        with within(f"models.{name}"):
            files = _rebuilt(stored.get("files", {}), definition.attachments, {})
            keys = _rebuilt(stored, definition.attachments, files)
            # The weight as given, since normalising twice could change the last bit.
            keys["probability"] = keys.pop("weight")
            models[name] = model_from(keys)
    settings = checked(_rebuilt(definition.settings, definition.attachments, {}))
    return restored_problem(models, definition.data), settings


def bound_problem_of(definition: Definition) -> BoundProblem:
    """For a worker, which isolates the user's functions."""
    with usercode.leaving_no_trace():
        return BoundProblem(*problem_of(definition), isolate=True)


def canonical_form(value: Any) -> Any:
    """Stored keys without what may differ between two packings of the very same thing."""
    if isinstance(value, Mapping):
        if "digest" in value and ("attachment" in value or "posterior" in value):
            return value["digest"]
        return {key: canonical_form(item) for key, item in value.items()}
    return [canonical_form(item) for item in value] if isinstance(value, list | tuple) else value


class _Packer:
    def __init__(self, with_code: bool) -> None:
        self.with_code = with_code
        self.attachments: dict[str, bytes] = {}

    def plain(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            plain = {}
            for key, item in value.items():
                with within(key):
                    plain[key] = self.plain(item)
            return plain
        if isinstance(value, list):
            return [self.plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return {
                "attachment": self._add(repr(value).encode()),
                "digest": repr(value),
                "type": "number",
            }
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, bytes):
            digest = hashlib.sha256(value).hexdigest()
            return {"attachment": self._add(value), "digest": digest, "type": "file"}
        return {
            "attachment": self._add(usercode.pack(value)) if self.with_code else None,
            "digest": usercode.fingerprint(value) if self.with_code else None,
            "type": "python",
            "source": usercode.source_of(value) if callable(value) else repr(value)[:200],
        }

    def _add(self, content: bytes) -> str:
        name = str(len(self.attachments) + 1)
        self.attachments[name] = content
        return name


def _rebuilt(value: Any, attachments: Mapping[str, bytes], files: Mapping[str, bytes]) -> Any:
    if isinstance(value, list):
        return [_rebuilt(item, attachments, files) for item in value]
    if not isinstance(value, Mapping):
        return value
    if not ("attachment" in value and "digest" in value):
        return {key: _rebuilt(item, attachments, files) for key, item in value.items()}
    if value["attachment"] is None:
        raise InputError(
            "was not stored with this run, as it could not be pickled. Give the problem again: "
            "abcdist resume RUN.zarr --problem FILE, or resume(archive, problem=...)."
        )
    content = attachments[value["attachment"]]
    if value["type"] == "python":
        return usercode.unpack(content, files)
    return float(content) if value["type"] == "number" else content


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"abcdist": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")}
    return {**versions, "machine": platform.machine()}
