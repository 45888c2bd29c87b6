"""A simulator's rows are matched to the data's by time and label."""

import sys

import numpy as np
import pandas as pd
import pytest

import abcdist
from abcdist import Model, Problem, SimulatorError
from abcdist.problem.model import runner_of

TIMES = np.array([0, 0.25, 0.5, 1, 2, 24, 168])


def residuals(simulator, observed, theta=(1.0,), **keys):
    model = Model(simulator, {f"k{n}": "uniform(0, 2)" for n in range(len(theta))})
    data = Problem(model, observed, **keys).measurements
    return (
        runner_of(model, data)(np.array([theta]), np.zeros(1, np.uint64)).outputs[0] - data.values
    )


def two_groups(rates, labels=("control", "drug")):
    rows = [
        (t, g, 10 * np.exp(-k * t))
        for t in (1, 2, 3, 4)
        for g, k in zip(labels, rates, strict=True)
    ]
    return pd.DataFrame(rows, columns=["time", "group", "y"])


@pytest.mark.parametrize("keys", [{}, {"condition": "group"}])
@pytest.mark.parametrize("labels", [("control", "drug"), ("b", "a"), (2, 1)])
@pytest.mark.parametrize("order", [None, "group", "y"])
def test_groups_are_matched_by_their_labels(keys, labels, order):
    def simulate(theta, rng):
        table = two_groups([theta["k0"], theta["k1"]], labels)
        return table.sort_values(order) if order else table

    observed = two_groups([0.2, 0.8], labels)
    assert not residuals(simulate, observed, (0.2, 0.8), **keys).any()
    assert abs(residuals(simulate, observed, (0.8, 0.2), **keys)).max() > 3


def test_rows_of_groups_keep_the_files_order_for_a_function_that_gives_no_labels():
    def simulate(theta, rng):
        return two_groups([theta["k0"], theta["k1"]])["y"].to_numpy()

    assert not residuals(simulate, two_groups([0.2, 0.8]), (0.2, 0.8)).any()


def test_a_program_may_print_labels():
    table = two_groups([0.2, 0.8])
    text = table.sort_values("y").to_csv(index=False)
    command = abcdist.Command([sys.executable, "-c", f"print({text!r}) # {{k0}}"])
    assert not residuals(command, table).any()


@pytest.mark.parametrize("name", ["t", "day"])
@pytest.mark.parametrize(
    "own", [[0, 0.5, 1, 2, 3.5, 24, 168], TIMES + 1, TIMES * 1.01, [0, 0.25, 0.5, 1, 2, 24.4, 168]]
)
def test_other_times_are_refused_with_both_shown(own, name):
    with pytest.raises(SimulatorError, match=r"gave the times \[.*the data's are \[0.0, 0.25"):
        residuals(lambda theta, rng: {name: own, "y": TIMES}, {name: TIMES, "y": TIMES}, time=name)


@pytest.mark.parametrize(
    ("own", "data"),
    [
        (np.arange(1, 5) / 3, [0.33, 0.67, 1, 1.33]),
        (np.geomspace(0.01, 300, 4), [0.01, 0.311, 9.65, 300]),
        (np.arange(1, 5, dtype=np.float32) / 10, [0.1, 0.2, 0.3, 0.4]),
        (np.arange(1, 5), pd.date_range("2024-03-01", periods=4)),
        (pd.date_range("2024-03-01", periods=4), pd.date_range("2024-03-01", periods=4)),
    ],
)
def test_rounding_is_allowed_and_so_is_an_offset_from_dates(own, data):
    values = np.arange(4.0)
    backwards = {"t": own[::-1], "y": values[::-1]}
    assert not residuals(lambda theta, rng: backwards, {"t": data, "y": values}).any()


def test_a_function_may_give_more_times_than_the_data_have():
    grid = np.arange(0, 168.1, 0.25)
    assert not residuals(lambda theta, rng: {"t": grid, "y": grid}, {"t": TIMES, "y": TIMES}).any()


@pytest.mark.parametrize("labels", [["south", "north"], [7, 3]])
@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: {"n": frame["n"]}])
def test_frames_are_matched_by_their_index(labels, form):
    observed = pd.DataFrame({"n": [5.0, 1.0]}, index=labels)
    assert not residuals(lambda theta, rng: form(observed.iloc[::-1]), observed).any()


def test_a_label_that_the_simulator_lacks_is_named():
    observed = pd.DataFrame({"n": [5.0, 1.0]}, index=["south", "north"])
    with pytest.raises(SimulatorError, match="no rows for the label 'south'"):
        residuals(lambda theta, rng: observed.rename({"south": "east"}), observed)


def test_a_mapping_may_have_entries_of_different_sizes(tmp_path):
    def simulate(theta, rng):
        return {"quartiles": theta["mu"] + np.array([-1, 0, 1]), "mean": theta["mu"]}

    observed, priors = {"mean": 2.0, "quartiles": [1, 2, 3]}, {"mu": "uniform(0, 5)"}
    problem = Problem(Model(simulate, priors), observed)
    abcdist.run(problem, target=0.2, particles=100, seed=1, workers=0, archive=tmp_path / "a.zarr")
    assert abs(abcdist.load(tmp_path / "a.zarr").to_pandas()["mu"] - 2).max() <= 0.1
    noise = {"mean": "normal(mean, 1)", "quartiles": "normal(quartiles, 1)"}
    noisy = Problem(Model(simulate, priors, observe=noise), observed)
    assert noisy.log_likelihood({"mu": 3}) == pytest.approx(-2 - 2 * np.log(2 * np.pi))
