"""The format: how each part of a record becomes a group, and comes back bit for bit.

Every later version must read this format, so each field is spelt out here and not taken from the
dataclasses. Users' names are values, never keys. Labels and normalised weights are written only
for those who open the archive with xarray; nothing here reads them back.

Format 2 is format 1 with a ``layout`` in the definition, for data that are more than a rectangle:
experiments, inputs, censored values. An archive that needs none is still written as format 1.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from abcdist.archive.codec import Variables, labels, numbers
from abcdist.archive.groups import Draft, Group, to_json
from abcdist.archive.record import Finding, State, Status
from abcdist.arrays import Array, json_number
from abcdist.inference.population import Failure, Population
from abcdist.inference.progress import Checkpoint, Progress
from abcdist.models.layouts import is_rectangle, keys_from, layout_from, plain_keys, plain_layout
from abcdist.models.measurements import Measurements, Rectangle, RowKeys
from abcdist.problem.definition import Definition

FORMAT = 2  # the newest
FORMAT_KEY = "abcdist_format"

_OUTLOOK = ("acceptance", "rate", "seconds_left", "waiting")  # stored only if they are set
_POPULATION_DIMENSIONS = {
    "models": ("particle",),
    "parameters": ("particle", "parameter"),
    "log_weights": ("particle",),
    "distances": ("particle",),
    "proposal_numbers": ("particle",),
    "simulations": ("model",),
    "failed": ("model",),
}
_PREDICTIVE_ARRAYS = {
    "population": ("population", ()),
    "times": ("time", ("time",)),
    "models": ("models", ("draw",)),
    "outputs": ("outputs", ("draw", "time", "column")),
}


def encode_definition(definition: Definition) -> Draft:
    data, plain = definition.data.rectangle, is_rectangle(definition.data)
    blobs = {name: np.frombuffer(blob, np.uint8) for name, blob in definition.attachments.items()}
    attachments, variables = _encode_named("attachment", blobs)
    variables |= numbers("observed", data.values, _data_dimensions(data)) | _data_labels(data)
    attributes = {
        FORMAT_KEY: 1 if plain else 2,
        "models": _snapshot(definition.models),
        "settings": _snapshot(definition.settings),
        "timed": data.times is not None,
        "columns": data.columns,
        "attachments": attachments,
        "versions": dict(definition.versions),
        "origin": definition.origin,
        "assignments": definition.assignments,
        "created": definition.created,
        "first_population": int(definition.first_population),
        "changes": definition.changes,
    }
    if not plain:
        attributes["layout"] = plain_layout(definition.data)
    elif definition.data.keys != RowKeys():
        attributes["row_keys"] = plain_keys(definition.data.keys)
    return Draft(attributes, variables)


def decode_definition(group: Group) -> Definition:
    stored = group.attributes
    blobs = _decode_named(group, stored["attachments"])
    return Definition(
        models=stored["models"],
        data=_decode_data(group),
        settings=stored["settings"],
        attachments={name: blob.tobytes() for name, blob in blobs.items()},
        versions=stored["versions"],
        origin=stored["origin"],
        assignments=tuple(stored.get("assignments", ())),
        created=stored["created"],
        first_population=stored["first_population"],
        changes=tuple(stored["changes"]),
    )


def _decode_data(group: Group) -> Measurements:
    stored, values = group.attributes, group.array("observed")
    if "layout" in stored:
        return layout_from(stored["layout"]).with_values(values)
    times = group.array("time") if stored["timed"] else None
    data = Measurements.from_array(values, times, stored["columns"])
    return replace(data, keys=keys_from(stored.get("row_keys")))


def encode_population(population: Population, definition: Definition) -> Draft:
    extras, variables = _encode_named("extra", population.extras)
    for name, dimensions in _POPULATION_DIMENSIONS.items():
        variables |= numbers(name, getattr(population, name), dimensions)
    with np.errstate(all="ignore"):
        variables |= numbers("weights", population.weights, ("particle",))
    variables |= labels("model", list(definition.models))
    variables |= labels("parameter", definition.parameters)
    variables |= _encode_outputs(population.outputs, definition.data.rectangle)
    attributes = {
        "number": int(population.number),
        "tolerance": json_number(population.tolerance),
        "proposals": int(population.proposals),
        "failures": _encode_failures(population.failures),
        "extras": extras,
    }
    return Draft(attributes, variables)


def decode_population(group: Group) -> Population:
    stored = group.attributes
    outputs = group.array("outputs")
    return Population(
        number=stored["number"],
        tolerance=float(stored["tolerance"]),
        outputs=outputs.reshape(len(outputs), math.prod(outputs.shape[1:])),
        proposals=stored["proposals"],
        failures=_decode_failures(stored["failures"]),
        extras=_decode_named(group, stored["extras"]),
        **{name: group.array(name) for name in _POPULATION_DIMENSIONS},
    )


def encode_status(status: Status) -> Group:
    attributes: dict[str, Any] = {
        "state": status.state,
        "reason": status.reason,
        "simulations_run": int(status.simulations_run),
        "seconds": json_number(status.seconds),
        "progress": None,
    }
    if status.simulations_used is not None:
        attributes["simulations_used"] = int(status.simulations_used)
    if status.verdict is not None:
        attributes["verdict"] = _snapshot(status.verdict)
    if status.findings:
        attributes["findings"] = [
            {"kind": each.kind, "message": each.message, "model": each.model}
            for each in status.findings
        ]
    if progress := status.progress:
        attributes["progress"] = {
            "generation": int(progress.generation),
            "tolerance": json_number(progress.tolerance),
            "accepted": int(progress.accepted),
            "wanted": int(progress.wanted),
            "simulations": int(progress.simulations),
            "failed": int(progress.failed),
            "fraction": json_number(progress.fraction),
            "seconds": json_number(progress.seconds),
            "failures": _encode_failures(progress.failures),
            **{key: value for key in _OUTLOOK if (value := getattr(progress, key))},
        }
    return Group(attributes, {})


def decode_status(group: Group) -> Status:
    stored, progress = group.attributes, None
    if stored["state"] not in get_args(State):
        raise ValueError(f"no state is called {stored['state']!r}")
    if inner := stored["progress"]:
        progress = Progress(
            generation=inner["generation"],
            tolerance=float(inner["tolerance"]),
            accepted=inner["accepted"],
            wanted=inner["wanted"],
            simulations=inner["simulations"],
            failed=inner["failed"],
            fraction=float(inner["fraction"]),
            seconds=float(inner["seconds"]),
            failures=_decode_failures(inner["failures"]),
            **{key: inner[key] for key in _OUTLOOK if key in inner},
        )
    spent = stored["simulations_run"], float(stored["seconds"])
    optional = stored.get("verdict"), stored.get("simulations_used")
    found = stored.get("findings", ())
    findings = tuple(Finding(one["kind"], one["message"], one["model"]) for one in found)
    return Status(stored["state"], stored["reason"], *spent, progress, *optional, findings)


def encode_checkpoint(checkpoint: Checkpoint) -> Draft:
    arrays, variables = _encode_named("array", checkpoint.arrays)
    notes = _snapshot(checkpoint.notes)
    return Draft(
        {"generation": int(checkpoint.generation), "notes": notes, "arrays": arrays}, variables
    )


def decode_checkpoint(group: Group) -> Checkpoint:
    stored = group.attributes
    return Checkpoint(stored["generation"], _decode_named(group, stored["arrays"]), stored["notes"])


def encode_predictive(arrays: Mapping[str, Array], definition: Definition) -> Draft:
    keys: dict[str, str] = {}
    variables = labels("model", list(definition.models))
    for index, (name, values) in enumerate(arrays.items()):
        key, dimensions = _PREDICTIVE_ARRAYS.get(name, (f"array_{index}", ()))
        keys[name] = key
        variables |= numbers(key, values, dimensions if len(dimensions) == np.ndim(values) else ())
    columns = definition.data.names
    if columns and np.shape(arrays.get("outputs", ()))[2:] == (len(columns),):
        variables |= labels("column", columns)
    return Draft({"arrays": keys}, variables)


def decode_predictive(group: Group) -> dict[str, Array]:
    return _decode_named(group, group.attributes["arrays"])


def _encode_named(stem: str, arrays: Mapping[str, Array]) -> tuple[dict[str, str], Variables]:
    """Arrays under numbered keys, and the table from their names to those keys."""
    keys = {name: f"{stem}_{index}" for index, name in enumerate(arrays)}
    variables: Variables = {}
    for name, key in keys.items():
        variables |= numbers(key, arrays[name], long_name=name)
    return keys, variables


def _decode_named(group: Group, keys: Mapping[str, str]) -> dict[str, Array]:
    return {name: group.array(key) for name, key in keys.items()}


def _encode_outputs(outputs: Array, data: Rectangle) -> Variables:
    if outputs.shape[1] != data.values.size:
        return numbers("outputs", outputs, ("kept", "value"))
    shaped = outputs.reshape(len(outputs), *data.values.shape)
    return numbers("outputs", shaped, ("kept", *_data_dimensions(data))) | _data_labels(data)


def _data_dimensions(data: Rectangle) -> list[str]:
    if data.source and data.source.shape is None:
        return ["measurement"]
    shape = data.values.shape
    dimensions = [f"axis_{axis}" for axis in range(len(shape))]
    if data.columns is not None and shape[-1:] == (len(data.columns),):
        dimensions[-1] = "column"
    if data.times is not None and shape[:1] == data.times.shape:
        dimensions[0] = "time"
    return dimensions


def _data_labels(data: Rectangle) -> Variables:
    if data.source and data.source.shape is None:
        table = data.source.table()
        own = {key: table[key] for key in ("condition", "time", "observable") if key in table}
        variables = numbers("experiment", data.source.experiment_numbers, ("measurement",))
        for key, values in own.items():
            store = numbers if key == "time" else labels
            variables |= store(key, values, ("measurement",))
        return variables
    variables = {} if data.columns is None else labels("column", data.columns)
    return variables if data.times is None else variables | numbers("time", data.times, ("time",))


def _encode_failures(failures: Iterable[Failure]) -> list[dict[str, Any]]:
    return [
        {
            "proposal": int(failure.proposal),
            "model": int(failure.model),
            "parameters": [json_number(value) for value in failure.parameters],
            "outcome": int(failure.outcome),
            "message": failure.message,
        }
        for failure in failures
    ]


def _decode_failures(stored: Iterable[Mapping[str, Any]]) -> tuple[Failure, ...]:
    return tuple(
        Failure(
            proposal=entry["proposal"],
            model=entry["model"],
            parameters=tuple(map(float, entry["parameters"])),
            outcome=entry["outcome"],
            message=entry["message"],
        )
        for entry in stored
    )


def _snapshot(mapping: Mapping[str, Any]) -> Any:
    """A deep copy, which also refuses at once what is not strict JSON."""
    return json.loads(to_json(mapping))
