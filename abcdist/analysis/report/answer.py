"""The sentence with which the report opens."""

from __future__ import annotations

from abcdist.analysis.tables import Facts, statistics
from abcdist.analysis.text import listed, number, probability

_MOST_NAMED = 5


def answer_in_words(facts: Facts) -> str:
    if not facts["populations"]:
        return "There is no answer yet: no population has been completed."
    if len(facts["models"]) > 1:
        return _choice(facts)
    (model,) = facts["models"].values()
    if not 0 < len(model["parameters"]) <= _MOST_NAMED:
        return (
            f"The posterior of {len(model['parameters'])} parameters rests on "
            f"{model['particles']:,} particles, worth {model['ess']:,.0f} independent draws."
        )
    clauses: list[str] = []
    for name, figures in model["parameters"].items():
        _, _, low, median, high = statistics(figures)
        clauses.append(f"{name} is {median} ({'' if clauses else '95% interval '}{low} to {high})")
    return f"By the posterior median, {listed(clauses)}."


def _choice(facts: Facts) -> str:
    models = facts["models"]
    first, second, *_ = sorted(models, key=lambda name: -models[name]["probability"])
    lead = f"The most probable model is {first} ({probability(models[first]['probability'])})"
    if not models[second]["particles"]:
        bound = min(1.0, sum(model["probability_bound"] or 0 for model in models.values()))
        return (
            f"{lead}. No other has any particles left, which puts their probability below "
            f"{probability(bound)}."
        )
    lead += f", ahead of {second} ({probability(models[second]['probability'])})."
    for factor in facts["bayes_factors"]:
        if {factor["favoured"], factor["against"]} != {first, second}:
            continue
        if factor["log_factor"] < 1.96 * (factor["log_factor_error"] or 0):
            return f"{lead} The evidence for the two is the same within Monte Carlo error."
        size = "" if factor["factor"] is None else f" of {number(factor['factor'], 3)}"
        return (
            f"{lead} A Bayes factor{size} is {factor['label']} evidence for {factor['favoured']}."
        )
    return lead
