"""The tables of PEtab version 1."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abcdist.errors import InputError, within
from abcdist.problem.petab.formulas import as_text, with_observables
from abcdist.problem.petab.tables import (
    Observable,
    Parameter,
    Period,
    Row,
    Tables,
    Value,
    prior_text,
)

_BASES = {"lin": None, "log": math.e, "log10": 10.0}


def load(path: Path) -> tuple[Any, list[str]]:
    """The library's problem, and what it finds wrong with it. It says that only to its log."""
    from petab import v1

    problem, faults = v1.Problem.from_yaml(path), []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            faults.append(record.getMessage())

    logger, handler = logging.getLogger("petab"), Collector(logging.ERROR)
    logger.addHandler(handler)
    try:
        failed = v1.lint_problem(problem)
    finally:
        logger.removeHandler(handler)
    return problem, [fault for fault in faults if failed and fault != "Not OK"] or [""] * failed


def tables_of(problem: Any, time: str) -> Tables:
    from petab.v1 import get_formula_placeholders, split_parameter_replacement_list
    from petab.v1.math import sympify_petab

    mapped = (
        {} if problem.mapping_df is None else dict(problem.mapping_df["modelEntityId"].dropna())
    )
    parameters = {}
    for name, row in _rows(problem.parameter_df).items():
        with within(f"parameter {name}"):
            parameters[name] = _parameter(row)
    names = {"time": time} | {key: value for key, value in mapped.items() if key not in parameters}
    stated = _rows(problem.observable_df)
    formulas = {name: sympify_petab(row["observableFormula"]) for name, row in stated.items()}
    observables, placeholders = {}, {}
    for name, row in stated.items():
        noise = with_observables(sympify_petab(row["noiseFormula"]), formulas)
        with within(f"observable {name}"):
            observables[name] = Observable(
                as_text(formulas[name], names),
                as_text(noise, names),
                row.get("noiseDistribution", "normal"),
                _BASES[row.get("observableTransformation", "lin")],
            )
        placeholders[name] = {
            f"{kind}Parameters": get_formula_placeholders(row[f"{kind}Formula"], name, kind)
            for kind in ("observable", "noise")
        }
    measured = list(_rows(problem.measurement_df.reset_index(drop=True)).values())
    pairs = [(m.get("preequilibrationConditionId"), m["simulationConditionId"]) for m in measured]
    labels, conditions = _labels(pairs), _rows(problem.condition_df)

    def period(when: float, name: str) -> Period:
        cells = {key: cell for key, cell in conditions[name].items() if key != "conditionName"}
        changes = {mapped.get(key, key): _value(cell) for key, cell in cells.items()}
        return Period(when, {key: value for key, value in changes.items() if value == value}, name)

    experiments = {
        label: [*([period(-math.inf, before)] if before else []), period(0.0, own)]
        for (before, own), label in labels.items()
    }
    rows = []
    for row, pair in zip(measured, pairs, strict=True):
        overrides = {
            placeholder: _value(given)
            for column, own in placeholders[row["observableId"]].items()
            for placeholder, given in zip(
                own, split_parameter_replacement_list(row.get(column)), strict=False
            )
        }
        value = float(row.get("measurement", math.nan))
        rows.append(Row(row["observableId"], labels[pair], float(row["time"]), value, overrides))
    return Tables(1, parameters, observables, experiments, rows, mapped)


def _rows(frame: Any) -> dict[Any, dict[str, Any]]:
    """By index, without their empty cells."""
    return {
        name: {key: cell for key, cell in row.items() if cell == cell and cell not in (None, "")}
        for name, row in frame.to_dict("index").items()
    }


def _value(cell: Any) -> Value:
    try:
        number = float(cell)
    except ValueError:
        return str(cell).strip()
    return str(number) if math.isinf(number) else number


def _labels(pairs: list[tuple[Any, Any]]) -> dict[tuple[Any, Any], str]:
    """An experiment is called after its condition, unless that follows several others."""
    befores = defaultdict(set)
    for before, own in pairs:
        befores[own].add(before)
    return {
        (before, own): f"{own} after {before}" if before and len(befores[own]) > 1 else str(own)
        for before, own in pairs
    }


def _parameter(row: Mapping[str, Any]) -> Parameter:
    nominal = float(row["nominalValue"]) if "nominalValue" in row else None
    if not int(row["estimate"]):
        return Parameter(nominal, estimated=False)
    low, high, base = (
        float(row["lowerBound"]),
        float(row["upperBound"]),
        _BASES[row["parameterScale"]],
    )
    if low == high:
        return Parameter(low, estimated=False)
    kind = row.get("objectivePriorType", "parameterScaleUniform")
    family = kind.removeprefix("parameterScale").lower()
    arguments = [
        float(part) for part in str(row.get("objectivePriorParameters", "")).split(";") if part
    ]
    if not arguments and family != "uniform":
        raise InputError(f"has a {kind} prior, but no objectivePriorParameters. Give both.")
    if kind.startswith("parameterScale") and base:
        # On that scale the prior is that of a logarithm. Ours is of the natural one.
        scaled = [base**x if family == "uniform" else x * math.log(base) for x in arguments]
        family, arguments = f"log{family}", scaled
    return Parameter(nominal, True, prior_text(family, arguments or (low, high), low, high))
