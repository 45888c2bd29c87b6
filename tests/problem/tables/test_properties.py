"""Whatever a file holds, the reader gives the right values or an `InputError`."""

import csv
import io
from contextlib import suppress

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from abcdist.errors import InputError
from abcdist.problem.text import read_toml

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=list(HealthCheck),
)
numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(float)
tables = st.lists(
    st.tuples(st.integers(0, 5), numbers, st.none() | numbers), min_size=1, max_size=6
)
PIECES = [
    *',,,;;\t\t  \n\n\n\n""#|.-0112\0\r',
    *(
        "t",
        "x",
        "y",
        "t,x\n",
        "t;x;y\n",
        "t x\n",
        "t,name,value\n",
        "1,2\n",
        "1;2,5",
        "NA",
        "Total",
    ),
    *("2024-01-02", "1/2/24", "0:10:00", "1e400", "１", "(h)", "sep=", "é", "Date", "45000"),
]


@seeded
@given(tables, st.data())
def test_any_way_of_saving_gives_the_same_bits(read, rows, drawn):
    separator = drawn.draw(st.sampled_from(",;\t| "))
    mark = drawn.draw(st.sampled_from(".,"))
    gap = drawn.draw(st.sampled_from(["NA", "nan", "#N/A", "-"]))
    cells = [[gap if v is None else repr(v).replace(".", mark) for v in row] for row in rows]
    if drawn.draw(st.booleans()):
        header = ["Time", "variable", "value"]
        cells = [
            [row[0], name, value]
            for row in cells
            for name, value in zip("xy", row[1:], strict=True)
        ]
    else:
        header = ["T", "X", "y"]
    order = drawn.draw(st.permutations(range(3)))
    lines = [[row[i] for i in order] for row in [header, *drawn.draw(st.permutations(cells))]]
    stream = io.StringIO(drawn.draw(st.sampled_from(["", "Run 1, été\n\n"])))
    stream.seek(0, io.SEEK_END)
    line_end = drawn.draw(st.sampled_from(["\n", "\r\n", "\r"]))
    csv.writer(stream, delimiter=separator, lineterminator=line_end).writerows(lines)
    encoding = drawn.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))

    data = read(stream.getvalue().encode(encoding), decimal=mark)

    for name, values in zip(data.columns, data.values.T, strict=True):
        place = 1 + "xy".index(name)
        wanted = sorted((row[0], row[place]) for row in rows if row[place] is not None)
        assert [
            pair for pair in zip(data.times, values, strict=True) if pair[1] == pair[1]
        ] == wanted
    clean = read("t,x,y\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    assert (data.columns, data.values.tobytes()) == (clean.columns, clean.values.tobytes())


@settings(seeded, max_examples=600)
@given(
    st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=40),
    st.sampled_from([("x", "y"), None]),
    st.sampled_from([{}, {}, {"time": False}, {"time": "date"}, {"date_format": "%d%d"}]),
)
def test_a_jumble_never_gives_a_traceback(read, content, states, keys):
    with suppress(InputError):
        data = read(content, states, **keys)
        assert data.values.shape[-1] == len(data.columns)
        assert not np.isinf(data.values).any()
        assert data.times is None or (np.diff(data.times) >= 0).all()


@seeded
@given(st.binary(max_size=30) | st.text("ab=[]{}.\"'\\\n\r “1#", max_size=30).map(str.encode))
def test_a_jumbled_problem_file_never_gives_a_traceback(tmp_path, content):
    (tmp_path / "p.toml").write_bytes(content)
    with suppress(InputError):
        assert isinstance(read_toml(tmp_path / "p.toml"), dict)
