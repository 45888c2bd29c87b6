import math

import numpy as np
import pytest

from abcdist.analysis.result import Result
from abcdist.analysis.selection import BayesFactor
from tests.analysis.records import facts, four_models, population, record

PRIORS = {"first": {"a": "uniform(0, 1)"}, "second": {"a": "uniform(0, 1)"}}


def importance_sampled(seed, **settings):
    """Evidence 0.3 and 0.1, prior probabilities 0.2 and 0.8, models proposed equally often."""
    rng, proposals = np.random.default_rng(seed), 1500
    models, values = rng.integers(2, size=proposals), rng.random(proposals) ** 2
    weights = np.array([0.2, 0.8])[models] * 2 * np.sqrt(values) / 0.5 / proposals
    kept = values < np.array([0.3, 0.1])[models]
    made = population(
        values[kept],
        models=models[kept],
        log_weights=np.log(weights[kept]),
        kinds=2,
        proposals=proposals,
    )
    return facts(record(PRIORS, [made], shares=[0.2, 0.8], **settings))


def from_replicates(seed, errors=(0.05, 0.15)):
    """The same evidences, from a sampler whose equal weights say nothing of its errors."""
    models, errors = np.repeat([0, 1], 50), np.array(errors)
    totals = np.log([0.06, 0.08]) + np.random.default_rng(seed).normal(0, np.nan_to_num(errors))
    made = population(
        np.tile(np.linspace(0, 0.3, 50), 2) / (1 + 2 * models),
        models=models,
        log_weights=totals[models] - math.log(50),
        kinds=2,
        extras={"log_evidence_errors": errors, "ess": np.array([40.0])},
    )
    return record(PRIORS, [made], shares=[0.2, 0.8])


@pytest.fixture(scope="module", params=["importance", "replicates"])
def repeats(request):
    if request.param == "importance":
        return [importance_sampled(seed) for seed in range(300)]
    return [facts(from_replicates(seed)) for seed in range(300)]


def test_an_error_that_the_sampler_could_not_estimate_is_shown_as_missing():
    summary = Result(from_replicates(0, (0.05, math.nan))).summary()
    assert summary.to_dict()["models"]["first"]["probability_error"] is None
    assert "Bayes factors" in repr(summary)


@pytest.mark.parametrize(
    ("path", "key", "exact"),
    [
        (("models", "first"), "probability", 0.06 / 0.14),
        (("models", "first"), "log_evidence", math.log(0.3)),
        (("models", "second"), "log_evidence", math.log(0.1)),
        (("bayes_factors", 0), "log_factor", math.log(3)),
    ],
)
def test_estimates_are_right_and_their_errors_match_their_scatter(repeats, path, key, exact):
    entries = [each[path[0]][path[1]] for each in repeats]
    estimates = np.array([entry[key] for entry in entries])
    stated = np.mean([entry[f"{key}_error"] for entry in entries])
    assert estimates.mean() == pytest.approx(exact, abs=4 * stated / math.sqrt(300))
    assert estimates.std() == pytest.approx(stated, rel=4 / math.sqrt(2 * 300))


def test_averages_weigh_models_by_probability_and_not_by_count(repeats):
    means = np.array([each["averaged"]["a"]["mean"] for each in repeats])
    exact = (0.06 * 0.15 + 0.08 * 0.05) / 0.14
    assert means.mean() == pytest.approx(exact, abs=4 * means.std() / math.sqrt(300))


@pytest.mark.parametrize("method", ["mcmc", "prc"])
def test_methods_without_evidence_report_none(method):
    summary = importance_sampled(0, method=method)
    assert summary["models"]["first"]["log_evidence"] is None
    assert summary["bayes_factors"] == []


@pytest.mark.parametrize(
    ("factor", "label"),
    [(2.9, "very weak"), (3.1, "positive"), (21, "strong"), (149, "strong"), (151, "very strong")],
)
def test_factors_get_the_papers_labels(factor, label):
    assert BayesFactor("a", "b", math.log(factor), 0.1).label == label


def test_dead_and_dying_models_stay_in_every_table():
    summary = facts(four_models())
    dead, dying = summary["models"]["extinct"], summary["models"]["latent"]
    assert (dead["probability"], dead["log_evidence"], dead["components"]) == (0, None, [])
    assert set(dead["parameters"]["loss"].values()) == {None}
    assert dying["particles"] == 1
    assert dying["parameters"]["onset"]["sd"] is None
    assert [each["counts"]["extinct"] for each in summary["populations"]] == [150, 20, 0]
    assert len(summary["bayes_factors"]) == 6
    assert "summaries" in summary["notes"][0]


@pytest.mark.parametrize(
    ("count", "later", "noted"), [(1000, 0.4, True), (1000, 0.75, False), (20, 0.6, False)]
)
def test_probabilities_that_moved_beyond_chance_get_a_note(count, later, noted):
    values = np.linspace(0, 1, count, endpoint=False)
    steps = [
        population(values, number=number, models=(values >= share).astype(int), kinds=2)
        for number, share in ((1, 0.8), (2, later))
    ]
    notes = facts(record(PRIORS, steps))["notes"]
    assert any("still changing" in note for note in notes) == noted


def rare_rival(seed):
    """Rejection, in which the second model's evidence is 1/200 of the first's."""
    rng = np.random.default_rng(seed)
    counts = rng.binomial(2000, [0.1, 0.0005])
    made = population(
        rng.random(counts.sum()),
        models=np.repeat([0, 1], counts),
        kinds=2,
        log_weights=np.full(counts.sum(), -math.log(4000)),
        proposals=4000,
        simulations=np.array([2000, 2000]),
    )
    return Result(record(PRIORS, [made], shares=[0.5, 0.5])).summary()


def test_a_model_without_particles_gets_the_bound_of_the_rule_of_three():
    summary = next(each for each in map(rare_rival, range(99)) if "no particles" in repr(each))
    found = summary.to_dict()
    first, second = found["models"].values()
    assert second["probability_bound"] == pytest.approx(3 / (first["particles"] + 3))
    assert second["probability_bound"] > 1 / 201
    assert first["probability_bound"] is None and first["probability_error"] > 0
    least = found["bayes_factors"][0]["least_log_factor"]
    assert least == pytest.approx(math.log(first["particles"] / 3))
    assert f"< {second['probability_bound']:.3f}" in repr(summary) and "over " in repr(summary)


@pytest.mark.parametrize(("nearest", "low", "high"), [(0.0, 0.4, 1.0), (9.0, 0.0, 0.03)])
def test_the_bound_is_tight_only_if_the_model_could_not_have_come_near(nearest, low, high):
    """With ``nearest`` 0 the models are alike, and the second died for want of simulations."""
    values = np.linspace(0, 1, 100)
    distances = np.append(np.linspace(0.1, 10, 100), np.linspace(nearest + 0.1, 10, 100))
    wide = population(
        np.tile(values, 2),
        models=np.repeat([0, 1], 100),
        distances=distances,
        kinds=2,
        tolerance=10.0,
        log_weights=np.full(200, math.log(1 / 200)),
        simulations=np.array([100, 100]),
    )
    narrow = population(
        values,
        number=2,
        kinds=2,
        tolerance=0.1,
        log_weights=np.full(100, math.log(0.01 / 200)),
        simulations=np.array([10_000, 50]),
    )
    bound = facts(record(PRIORS, [wide, narrow]))["models"]["second"]["probability_bound"]
    assert low < bound < high
