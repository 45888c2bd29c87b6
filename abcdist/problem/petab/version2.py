"""The tables of PEtab version 2."""

from __future__ import annotations

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from abcdist.errors import InputError, within
from abcdist.problem.petab.formulas import as_text, as_value, with_observables
from abcdist.problem.petab.tables import (
    Observable,
    Parameter,
    Period,
    Row,
    Tables,
    Value,
    prior_text,
)


def load(path: Path) -> tuple[Any, list[str]]:
    """The library's problem, and what it finds wrong with it."""
    from petab import v2
    from petab.v2.lint import ValidationIssueSeverity

    problem = v2.Problem.from_yaml(path)
    issues = problem.validate()
    return problem, [one.message for one in issues if one.level >= ValidationIssueSeverity.ERROR]


def tables_of(problem: Any, time: str) -> Tables:
    mapped = {one.petab_id: one.model_id for one in problem.mappings if one.model_id}
    parameters = {one.id: _parameter(one) for one in problem.parameters}
    names = {"time": time} | {key: value for key, value in mapped.items() if key not in parameters}
    formulas, observables = {one.id: one.formula for one in problem.observables}, {}
    for one in problem.observables:
        logarithmic, _, distribution = one.noise_distribution.value.rpartition("-")
        with within(f"observable {one.id}"):
            observables[one.id] = Observable(
                as_text(one.formula, names),
                as_text(with_observables(one.noise_formula, formulas), names),
                distribution,
                {"": None, "log": math.e, "log10": 10.0}[logarithmic],
            )
    conditions = {one.id: one.changes for one in problem.conditions}
    experiments: dict[str, list[Period]] = {"": []}
    for experiment in problem.experiments:
        at_once: dict[float, list[str]] = defaultdict(list)
        for period in experiment.sorted_periods:
            at_once[period.time] += period.condition_ids
        experiments[experiment.id] = []
        for when, own in at_once.items():
            changes: dict[str, Value] = {}
            for change in (change for name in own for change in conditions[name]):
                if (target := mapped.get(change.target_id, change.target_id)) in changes:
                    raise InputError(f"experiment {experiment.id} sets {target} twice at once.")
                changes[target] = as_value(change.target_value, names)
            experiments[experiment.id].append(Period(when, changes, " + ".join(own)))
    placeholders = {
        one.id: [*one.observable_placeholders, *one.noise_placeholders]
        for one in problem.observables
    }
    rows = []
    for one in problem.measurements:
        given = [as_value(each, {}) for each in (*one.observable_parameters, *one.noise_parameters)]
        overrides = dict(zip(map(str, placeholders[one.observable_id]), given, strict=True))
        label = one.experiment_id or ""
        rows.append(Row(one.observable_id, label, one.time, one.measurement, overrides))
    return Tables(2, parameters, observables, experiments, rows, mapped)


def _parameter(stated: Any) -> Parameter:
    if not stated.estimate:
        return Parameter(stated.nominal_value, estimated=False)
    low = -math.inf if stated.lb is None else stated.lb
    high = math.inf if stated.ub is None else stated.ub
    if low == high:
        return Parameter(low, estimated=False)
    kind = stated.prior_distribution
    family = "uniform" if kind is None else getattr(kind, "value", kind).replace("-", "")
    prior = prior_text(family, stated.prior_parameters or (low, high), low, high)
    return Parameter(stated.nominal_value, True, prior)
