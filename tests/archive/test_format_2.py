"""Format 2 is promised for ever. Never regenerate format-2.zip: a change that fails here is wrong.

It holds a decay in two conditions and at two doses, with error bars and a censored value.
max_populations stopped it after the second of its three tolerances.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import abcdist
from abcdist.archive.reader import read
from abcdist.archive.transfer import pack
from tests.archive.samples import bits


@pytest.fixture
def archive(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("format-2.zip")) as zipped:
        zipped.extractall(tmp_path / "run.zarr")
    return tmp_path / "run.zarr"


def stated_format(archive):
    return json.loads((archive / "zarr.json").read_text())["attributes"]["abcdist_format"]


def test_it_opens_whole(archive):
    data = read(archive).definition.data
    assert list(map(str, data.experiments)) == [
        "control, dose = 10",
        "drug, dose = 5",
        "drug, dose = 10",
    ]
    assert data.times.tolist() == [1, 3, 2, 1, 4]
    assert data.values == pytest.approx([8.1, 5.6, 1.1, 4.4, 0.5])
    assert data.censored().tolist() == [False] * 4 + [True]
    assert data.row_inputs["sd"].tolist() == [0.5, 0.4, 0.2, 0.3, 0.1]
    assert len(abcdist.plots.bands(abcdist.load(archive)).axes) == 3
    stored = xarray.open_zarr(archive, group="populations/2", consolidated=False, chunks=None)
    assert stored.outputs.dims == ("kept", "measurement")
    assert stored.condition.values.tolist() == ["control"] * 2 + ["drug"] * 3


def test_it_resumes_and_stays_in_its_format(archive):
    before = read(archive)
    assert abcdist.resume(archive, max_populations=None, workers=0).state == "finished"
    after = read(archive)
    assert bits(after.populations[:2]) == bits(before.populations)
    last = after.populations[2]
    assert np.abs(last.weights @ last.parameters - [0.2, 0.8]).max() < 0.15
    assert stated_format(archive) == 2
    assert json.loads(dict(pack(archive))["zarr.json"])["attributes"]["abcdist_format"] == 2


def test_plain_data_are_still_written_in_format_1(tmp_path):
    model = abcdist.Model(lambda theta, rng: theta["a"], {"a": "uniform(0, 1)"})
    abcdist.run(abcdist.Problem(model, 0.5), target=1, workers=0, archive=tmp_path / "a.zarr")
    assert stated_format(tmp_path / "a.zarr") == 1
