import pytest

from abcdist.errors import InputError


def table(*times):
    return "date;x\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-03-01", "2024-02-28"),
        ("2024-03-01T01:00+01:00", "2024-02-28T00:00Z"),
        ("01/03/2024", "28/02/2024"),
        ("3/1/2024", "2/28/2024 12:00 AM"),
        ("1.3.2024", "28.2.2024"),
        ("1 Mar 2024", "28 Feb 2024"),
        ("March 1, 2024", "February 28, 2024"),
        ("20240301", "20240228"),
        ("45352", "45350"),
    ],
)
def test_dates_are_days_from_the_earliest(read, dates):
    data = read(table(*dates), time="date")
    assert (data.times.tolist(), data.values.tolist()) == ([0, 2], [[1], [0]])


def test_dates_that_read_two_ways_need_a_format(read):
    content = table("01/02/2024", "01/03/2024")
    with pytest.raises(InputError, match=r'line 2.*date_format = "%d/%m/%Y"'):
        read(content, time="date")
    assert read(content, time="date", date_format="%d/%m/%Y").times.tolist() == [0, 29]
    assert read(content, time="date", date_format="%m/%d/%Y").times.tolist() == [0, 1]


def test_durations_need_the_models_unit(read):
    content = table("0:30:00", "25:00:00")
    with pytest.raises(InputError, match="time_unit"):
        read(content, time="date")
    assert read(content, time="date", time_unit="hours").times.tolist() == [0.5, 25]


@pytest.mark.parametrize(
    "times",
    [("2024-02-28", "2024-02-30"), ("2024-02-28", "2024-02-29T00:00Z"), ("1", "2024-02-28")],
)
def test_a_time_unlike_the_others_is_named(read, times):
    with pytest.raises(InputError, match="at line 3"):
        read(table(*times), time="date")


@pytest.mark.parametrize(
    ("form", "weeks"),
    [
        ("%G%V", ("202052", "202053", "202101")),
        ("%Y w%V", ("2020 w52", "2020 w53", "2021 w1")),
        ("%Y-%W", ("2023-51", "2023-52", "2024-01")),
        ("%Y-%U", ("2022-51", "2022-52", "2023-01")),
    ],
)
def test_week_numbers_stand_for_their_first_day(read, form, weeks):
    content = "t,x\n" + "".join(f"{week},{n}\n" for n, week in enumerate(weeks))
    assert read(content, date_format=form).times.tolist() == [0, 7, 14]


@pytest.mark.parametrize(
    ("form", "times"), [("%d %b", ("31 Dec", "1 Jan")), ("%H:%M", ("23:00", "01:00"))]
)
def test_partial_dates_that_wrap_round_are_refused(read, form, times):
    with pytest.raises(InputError, match=r"line 3.*goes back in time"):
        read(table(*times), time="date", date_format=form)
    assert read(table(*times[::-1]), time="date", date_format=form).times[0] == 0
