import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from abcdist.errors import InputError
from abcdist.problem.tables import as_data

COLUMNS = {"t": [2, 0], "x": [1.5, None], "y": [3, 4]}
DAYS = pd.to_datetime(["2024-03-01", "2024-02-28"])


@pytest.mark.parametrize(
    ("observed", "settings"),
    [
        (COLUMNS, {}),
        (pd.DataFrame(COLUMNS), {}),
        (pd.DataFrame(COLUMNS).convert_dtypes().assign(note=["a", None]), {}),
        (pd.DataFrame(COLUMNS).set_index("t"), {}),
        (pd.DataFrame(COLUMNS).melt("t"), {}),
        (pd.DataFrame(COLUMNS, index=DAYS).drop(columns="t"), {}),
        (pd.DataFrame(COLUMNS).rename(columns={"t": "day"}), {"time": "day"}),
        (pd.DataFrame(COLUMNS).to_records(index=False), {}),
        ({"x": [1.5, np.nan], "y": [3, 4]}, {"times": DAYS.to_numpy()}),
        (np.ma.masked_equal([[1.5, 3], [-1, 4]], -1), {"times": [2, 0], "columns": ["x", "y"]}),
    ],
)
def test_python_objects_give_the_same_series(observed, settings):
    data = as_data(observed, **settings).rectangle
    assert (data.columns, data.times.tolist()) == (("x", "y"), [0, 2])
    assert_array_equal(data.values, [[np.nan, 4], [1.5, 3]])


@pytest.mark.parametrize("observed", [1.2, [1, 2], np.ones((2, 3, 4)), pd.Series([1.0, 2.0])])
def test_numbers_keep_their_shape(observed):
    data = as_data(observed).rectangle
    assert (data.values.shape, data.times, data.columns) == (np.shape(observed), None, None)


def test_a_mapping_without_times_lies_along_the_last_axis():
    assert as_data({"mean": 1, "time": 2}).values.tolist() == [1, 2]
    data = as_data({"T": [1, 2], "V": [3, 4]}).rectangle
    assert (data.times, data.columns, data.values.tolist()) == (None, ("T", "V"), [[1, 3], [2, 4]])


def test_the_callers_array_is_copied():
    observed = np.ones(2)
    data = as_data(observed).rectangle
    observed[0] = 5
    assert data.values.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("observed", "settings", "message"),
    [
        (None, {}, "real numbers"),
        ([1j], {}, "real numbers"),
        ([], {}, "no values"),
        ([np.nan], {}, "no values"),
        ([np.inf], {}, "infinite"),
        ({}, {}, "has none"),
        ({"t": [1, 2], "x": [1]}, {}, "one length"),
        ([1, 2], {"times": [1]}, "one length"),
        ({"t": [1, -np.inf], "x": [1, 2]}, {}, "row 2"),
        (COLUMNS, {"time": "day"}, "no column 'day'"),
        (pd.DataFrame(), {}, "no named column"),
    ],
)
def test_unusable_objects_are_named(observed, settings, message):
    with pytest.raises(InputError, match=f"observed .*{message}"):
        as_data(observed, **settings)


def test_a_series_of_named_summaries_keeps_its_names():
    data = as_data(pd.Series({"mean": 1, "sd": 4, "skew": None}, dtype="Float64")).rectangle
    assert data.columns == ("mean", "sd", "skew")
    assert_array_equal(data.values, [1, 4, np.nan])


def test_periods_count_from_their_first_day():
    weeks = pd.period_range("2024-01-01", periods=3, freq="W")
    assert as_data(pd.DataFrame({"x": [1, 2, 3]}, index=weeks)).times.tolist() == [0, 7, 14]


@pytest.mark.parametrize(
    ("times", "warned"), [([4, 3, 2, 1], True), ([1, 2, 1, 2], True), ([1, 1, 2, 3], False)]
)
def test_moving_rows_under_a_function_gets_a_warning(times, warned, caplog):
    caplog.set_level("WARNING", "abcdist")
    as_data([1, 2, 3, 4], times=times, produces=lambda name: True)
    assert ("in order of time" in caplog.text) == warned
