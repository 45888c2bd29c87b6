import numpy as np
import pytest
from numpy.testing import assert_array_equal

from abcdist.errors import InputError


def test_an_exact_header_wins_over_a_case_blind_one(read):
    data = read("t,s,S\n1,2,3\n", ("S", "s"))
    assert (data.columns, data.values.tolist()) == (("S", "s"), [[3, 2]])
    assert read("t,s,S\n1,2,3\n", ("S",)).values.tolist() == [[3]]


def test_a_header_that_fits_two_states_is_refused(read):
    with pytest.raises(InputError, match="could be any of 'Ab', 'aB'"):
        read("t,AB\n1,2\n", ("Ab", "aB"))


def test_a_state_called_capital_t_is_not_taken_for_the_time(read):
    assert read("T,Time,V\n5,1,7\n", ("T", "V")).values.tolist() == [[5, 7]]
    with pytest.raises(InputError, match="no time column but 'T'"):
        read("day,T,V\n1,5,7\n", ("T", "V"))


@pytest.mark.parametrize(
    ("header", "states"), [("z", ("x", "y")), ("predtaor", ("x", "predator")), ("ys", ("x", "y"))]
)
def test_a_misspelt_column_is_an_error(read, header, states):
    with pytest.raises(InputError, match=f"{header!r}.*Did you mean {states[1]!r}"):
        read(f"t,x,{header}\n1,2,3\n", states)


def test_other_columns_are_skipped_with_a_notice(read, caplog):
    assert read("t,x,y,note,temperature\n1,2,3,fine,37\n").columns == ("x", "y")
    levels = {record.getMessage().split("'")[1]: record.levelname for record in caplog.records}
    assert levels == {"note": "INFO", "temperature": "WARNING"}


def test_a_column_that_counts_the_rows_is_no_misspelling(read):
    assert read("n,t,x\n2,1,5\n1,0,5\n3,2,5\n4,3,5\n").columns == ("x",)


def test_data_with_no_usable_column_is_an_error(read):
    with pytest.raises(InputError, match=r"only 'hares', 'lynx'\. The models produce 'x', 'y'"):
        read("t,hares,lynx\n1,2,3\n")


def test_columns_selects_and_orders(read):
    data = read("t,x,y,z\n1,2,3,4\n", ("x", "y", "w"), columns=["y", "x"])
    assert (data.columns, data.values.tolist()) == (("y", "x"), [[3, 2]])


def test_a_users_function_gets_the_numeric_columns_in_the_files_order(read):
    data = read(",t,y,note,x,replicate\n0,2,1,a,9,1\n1,1,5,b,6,1\n2,1,4,c,7,2\n", None)
    assert (data.columns, data.times.tolist()) == (("y", "x"), [1, 1, 2])
    assert data.values.tolist() == [[4, 7], [5, 6], [1, 9]]


def test_replicates_come_out_the_same_long_or_wide(read):
    wide = read("t,x,y\n1,5,\n2,1,1\n1,3,8\n")
    long = read("t,rep,name,value\n1,1,y,8\n2,1,x,1\n1,1,x,3\n2,1,y,1\n1,2,x,5\n")
    for data in (wide, long):
        assert data.times.tolist() == [1, 1, 2]
        assert_array_equal(data.values, [[3, 8], [5, np.nan], [1, 1]])


def test_a_long_table_with_two_numeric_columns_asks_which(read):
    content = "t,what,mean,sd\n1,x,5,0.1\n"
    with pytest.raises(InputError, match=r"long = \['what', 'mean'\]"):
        read(content)
    assert read(content, long=["what", "mean"]).values.tolist() == [[5]]
