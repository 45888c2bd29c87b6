"""`Measurements` without their values, as strict JSON and back. Archives hold this form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from abcdist.arrays import Floats, json_number
from abcdist.models.experiments import Experiment, Study
from abcdist.models.measurements import Limits, Measurements, RowKeys


def is_rectangle(data: Measurements) -> bool:
    """Whether an array with its times and columns says all that a simulation depends on."""
    return data.shape is not None and not (data.row_inputs or data.limits)


def plain_keys(keys: RowKeys) -> dict[str, Any]:
    return {
        "labels": [[header, list(labels)] for header, labels in keys.labels.items()],
        "index": keys.index,
        "time": keys.time,
        "dated": keys.dated,
        "groups": list(keys.groups),
    }


def keys_from(plain: Mapping[str, Any] | None) -> RowKeys:
    if plain is None:
        return RowKeys()
    labels = {header: tuple(own) for header, own in plain["labels"]}
    return RowKeys(labels, plain["index"], plain["time"], plain["dated"], tuple(plain["groups"]))


def plain_layout(data: Measurements) -> dict[str, Any]:
    study, limits = data.study, data.limits
    return {
        "observables": data.observables.tolist(),
        "names": data.names and list(data.names),
        "times": None if data.times is None else _listed(data.times),
        "shape": None if data.shape is None else list(data.shape),
        "study": study
        and {
            "conditions": [one.condition for one in study.experiments],
            "inputs": list(study.inputs),
            "values": [[value for _, value in one.inputs] for one in study.experiments],
            "numbers": study.numbers.tolist(),
            "column": study.column,
            "declared": list(study.declared),
        },
        "row_inputs": [[name, _listed(values)] for name, values in data.row_inputs.items()],
        "limits": limits and [_listed(limits.floors), _listed(limits.ceilings)],
        "keys": plain_keys(data.keys),
    }


def layout_from(plain: Mapping[str, Any]) -> Measurements:
    """Blank measurements."""
    study = None
    if own := plain["study"]:
        experiments = tuple(
            Experiment(label, tuple(zip(own["inputs"], map(float, values), strict=True)))
            for label, values in zip(own["conditions"], own["values"], strict=True)
        )
        study = Study(experiments, np.array(own["numbers"]), own["column"], tuple(own["declared"]))
    return Measurements(
        np.full(len(plain["observables"]), np.nan),
        np.array(plain["observables"], dtype=np.int64),
        plain["names"] and tuple(plain["names"]),
        None if plain["times"] is None else _array(plain["times"]),
        None if plain["shape"] is None else tuple(plain["shape"]),
        study,
        {name: _array(values) for name, values in plain["row_inputs"]},
        plain["limits"] and Limits(*map(_array, plain["limits"])),
        keys_from(plain["keys"]),
    )


def _listed(values: Floats) -> list[float | str]:
    return list(map(json_number, values.tolist()))


def _array(values: list[float | str]) -> Floats:
    return np.array([float(value) for value in values])
