"""The summary's data as tables and sentences, shared by the terminal, notebooks and the report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from abcdist.analysis.text import MISSING, Table, counted, number, probability, to_precision
from abcdist.inference.variants import method_named

Facts = Mapping[str, Any]  # `Summary.to_dict`, or a part of it

_STATISTICS = ("mean", "sd", "2.5%", "median", "97.5%")


def headline(facts: Facts, tolerance_word: str) -> Iterator[str]:
    state = facts["state"].capitalize()
    lines = [f"{state}: {facts['reason'].rstrip('.')}." if facts["reason"] else f"{state}."]
    failed = f" ({facts['failed']:,} failed)" if facts["failed"] else ""
    method = method_named(facts["method"]).label
    lines.append(
        f"ABC {method}, seed {facts['seed']}: {counted(facts['simulations'], 'simulation')}"
        f"{failed} in {duration(facts['seconds'])}."
    )
    if wasted := facts["simulations_wasted"]:
        lines.append(
            f"Simulations: {facts['simulations_run']:,} run, {facts['simulations']:,} used, "
            f"{wasted:,} wasted."
        )
    if progress := facts["progress"]:
        so_far = f"has run {counted(progress['simulations'], 'simulation')}"
        if progress["wanted"]:
            so_far = f"has {progress['accepted']:,} of {counted(progress['wanted'], 'particle')}"
        lines.append(
            f"Generation {progress['generation']}, at {tolerance_word} "
            f"{_tolerance(progress['tolerance'])}, {so_far}."
        )
    if not facts["populations"]:
        lines.append("There is no finished population, and so no posterior to summarise.")
    yield "\n".join(lines)


def populations(facts: Facts, tolerance_word: str) -> Iterator[Table]:
    rows = [
        [
            str(place),
            _tolerance(each["tolerance"]),
            f"{each['particles']:,}",
            f"{each['simulations']:,}",
            number(each["proposals"] / each["particles"], 3),
            MISSING if each["ess"] is None else f"{each['ess']:,.0f}",
        ]
        for place, each in enumerate(facts["populations"], 1)
    ]
    if rows:
        header = ["#", tolerance_word, "particles", "simulations", "proposals each", "ESS"]
        yield Table("Populations", header, rows, frozenset())


def selection(facts: Facts) -> Iterator[Table]:
    if len(facts["models"]) > 1 and facts["populations"]:
        if len(facts["populations"]) > 1:
            yield probabilities_by_population(facts)
        yield from model_choice(facts)


def probabilities_by_population(facts: Facts) -> Table:
    rows = [
        [str(place), *map(probability, each["probabilities"].values())]
        for place, each in enumerate(facts["populations"], 1)
    ]
    return Table("Model probabilities by population", ["#", *facts["models"]], rows, frozenset())


def model_choice(facts: Facts) -> Iterator[Table]:
    header = ["model", "probability", "±", "prior", "log evidence", "±", "particles", "ESS"]
    rows = [
        [
            name,
            probability_of(model),
            probability(model["probability_error"]),
            probability(model["prior_probability"]),
            _hundredths(model["log_evidence"]),
            _error(model["log_evidence_error"]),
            f"{model['particles']:,}",
            f"{model['ess']:,.0f}",
        ]
        for name, model in facts["models"].items()
    ]
    yield Table("Models (± is Monte Carlo error; particles are not probabilities)", header, rows)
    if factors := facts["bayes_factors"]:
        # With many models, show only the best one's Bayes factors. The others are their ratios.
        if len(facts["models"]) > 4:
            factors = [each for each in factors if each["favoured"] == factors[0]["favoured"]]
        header = ["for", "against", "factor", "range", "evidence"]
        title = "Bayes factors, with their 95% Monte Carlo ranges"
        yield Table(title, header, list(map(_factor, factors)), frozenset({0, 1, 4}))


def probability_of(model: Facts) -> str:
    if (bound := model["probability_bound"]) is not None:
        return f"< {probability(bound)}"
    return probability(model["probability"])


def _factor(factor: Facts) -> list[str]:
    size, interval = factor["factor"], MISSING
    if size is not None and factor["log_factor_error"] is not None:
        spread = math.exp(min(1.96 * factor["log_factor_error"], 700))  # beyond which it overflows
        interval = f"{number(size / spread, 3)} to {number(size * spread, 3)}"
    elif factor["least_log_factor"] is not None:
        interval = f"over {number(math.exp(min(factor['least_log_factor'], 700)), 3)}"
    return [factor["favoured"], factor["against"], number(size, 3), interval, factor["label"]]


def parameters(facts: Facts) -> Iterator[Table | str]:
    if not facts["populations"]:
        return
    several = len(facts["models"]) > 1
    for name, model in facts["models"].items():
        yield model_parameters(facts, name)
        if not several and model["directions"]:
            yield "\n".join(model["directions"])
    yield from averaged(facts)


def model_parameters(facts: Facts, name: str) -> Table:
    model, chains = facts["models"][name], facts["chains"]
    header = ["parameter", *_STATISTICS]
    rows = [[key, *statistics(each)] for key, each in model["parameters"].items()]
    if chains:
        header += ["R-hat", "ESS"]
        for row in rows:
            row += [_hundredths(chains["r_hat"][row[0]]), number(chains["ess"][row[0]], 3)]
    detail = ""
    if len(facts["models"]) > 1:
        detail = f" (probability {probability(model['probability'])})"
        if model["particles"] < 2:
            detail = " (one particle)" if model["particles"] else " (no particles)"
    elif model["log_evidence"] is not None:
        error = _error(model["log_evidence_error"])
        detail = f" (log evidence {model['log_evidence']:z.2f} ± {error})"
    return Table(f"Posterior of {name}{detail}", header, rows)


def averaged(facts: Facts) -> Iterator[Table]:
    """Only for parameters that models share: the others would repeat their model's row."""
    rows = [
        [name, *statistics(each), probability(each["probability"])]
        for name, each in facts["averaged"].items()
        if sum(name in model["parameters"] for model in facts["models"].values()) > 1
    ]
    if rows:
        title = "Averaged over the models that have the parameter"
        yield Table(title, ["parameter", *_STATISTICS, "their probability"], rows)


def statistics(figures: Facts) -> list[str]:
    spread = figures["sd"]
    levels = [figures[key] for key in ("q025", "median", "q975")]
    whole = all(level is not None and level.is_integer() and abs(level) < 1e7 for level in levels)
    return [
        to_precision(figures["mean"], spread),
        to_precision(spread, spread),
        *(
            f"{level:z,.0f}" if whole else to_precision(level, _spread_at(level, levels, spread))
            for level in levels
        ),
    ]


def _spread_at(level: float | None, levels: list[Any], sd: float | None) -> float | None:
    """Over several decades the sd is set by the largest values, and would round the rest to 0."""
    if level is None or sd is None or None in levels:
        return sd
    if all(each > 0 for each in levels) or all(each < 0 for each in levels):
        return min(sd, abs(level))
    return min(sd, levels[-1] - levels[0]) or sd


def _tolerance(value: float | None) -> str:
    return "inf" if value is None else number(value, 5)


def _hundredths(value: float | None) -> str:
    return MISSING if value is None else f"{value:z.2f}"


def _error(value: float | None) -> str:
    """Rounded up where it would show as none at all."""
    return _hundredths(value and max(value, 0.01))


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{number(seconds, 3 if seconds >= 10 else 2)} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
