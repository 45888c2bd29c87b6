"""Tables of several experiments, as people save and type them."""

import datetime
import logging
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

import abcdist
from abcdist import ODE, InputError, Model, Problem

CLEAN = """time,group,dose,y,sd
1,control,10,8.1,0.5
1,control,10,7.9,0.25
inf,control,10,<0.5,0.5
1,drug,10,4.5,0.5
2,drug,10,2.5,0.5
2,drug,2.5,<0.5,0.5
"""


def model(first="control", second="drug"):
    simulator = ODE({"x": "-k*x"}, initial={"x": "dose"}, observe={"y": "normal(x, sd)"})
    return Model(
        simulator, {"a": "uniform(0, 1)"}, conditions={first: {"k": "a"}, second: {"k": 1}}
    )


def read(tmp_path, text, stated=None, **keys):
    (tmp_path / "data.csv").write_text(text)
    return Problem(stated or model(), tmp_path / "data.csv", condition="group", **keys).measurements


def shuffled(text):
    header, *rows = text.splitlines()
    random.Random(1).shuffle(rows)
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    "text",
    [
        shuffled(CLEAN),
        CLEAN.replace("control", "Control", 1).replace("drug", " DRUG ", 1),
        CLEAN.replace("<", "< ").replace("inf", "Inf"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("time,group,dose,y,sd", "Time (h),Group,Dose (mg),y,SD"),
        CLEAN.replace("<", "＜") + ",,,,\n3,drug,,,\n",
        CLEAN.replace("dose,y", "dose,variable,value")
        .replace("10,", "10,y,")
        .replace("2.5,<", "2.5,y,<"),
    ],
)
def test_how_it_was_typed_changes_nothing(tmp_path, text):
    assert read(tmp_path, text).same_as(read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("keys", "texts", "cells"),
    [
        (("1", "2.5"), ("1.0", "2.50"), (1, 2.5)),
        (("none", "wild type"), ("None", "Wild_Type"), ("none", "wild  type")),
        (
            ("2024-03-01", "2024-03-02"),
            ("2024-03-01 00:00:00", "2024-03-02T00:00"),
            (datetime.datetime(2024, 3, 1), datetime.date(2024, 3, 2)),
        ),
    ],
)
def test_labels_may_look_like_numbers_dates_or_missing_values(tmp_path, keys, texts, cells):
    def labelled(labels):
        return CLEAN.replace("control", labels[0]).replace("drug", labels[1])

    clean = read(tmp_path, labelled(keys), model(*keys))
    assert read(tmp_path, labelled(texts), model(*keys)).same_as(clean)
    book, named = openpyxl.Workbook(), dict(zip(("control", "drug"), cells, strict=True))
    for line in CLEAN.splitlines():
        book.active.append([named.get(cell, cell) for cell in line.split(",")])
    book.save(tmp_path / "data.xlsx")
    assert Problem(model(*keys), tmp_path / "data.xlsx", condition="group").measurements.same_as(
        clean
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2,drug,10", "2,,10"), "line 6, but its row needs a condition"),
        (CLEAN.replace("2,drug,10", "2,drug,"), "line 6, but the model needs dose"),
        (CLEAN.replace("2,drug,10", "2,drug,<1"), "line 6, which cannot be censored"),
        (CLEAN.replace("2,drug,10,2.5", "2,drug,10,<LOD"), "line 6.*limit as a number"),
        (CLEAN.replace("control", "ctrl"), "'ctrl' in column 'group' has no entry"),
        (CLEAN + "1,wt,1,1,1\n1,WT,1,1,1\n", "'WT'.*'wt' above"),
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_labels_that_differ_only_in_case_stay_apart_if_each_has_an_entry(tmp_path):
    text = CLEAN.replace("control", "Aa").replace("drug", "aa")
    assert read(tmp_path, text, model("Aa", "aa")).study.conditions == ("Aa", "aa")


def test_a_limit_that_is_marked_missing_stays_missing(tmp_path):
    assert read(tmp_path, CLEAN, missing=["<0.5"]).size == 4


def plain():
    return Model(ODE({"y": "-k*y"}, initial={"y": 1}), {"k": "uniform(0, 1)"})


@pytest.mark.parametrize(
    ("header", "labels", "times", "warns"),
    [
        ("group", "aabb", [1, 2, 1, 2], True),
        ("Patient ID", [1, 1, 2, 2], [1, 3, 2, 4], True),
        ("simulationConditionId", "abcd", [1, 1, 1, 1], True),
        ("medium", "aabb", [1, 2, 1, 2], True),
        ("replicate", "aabb", [1, 2, 1, 2], False),
        ("well", "abcd", [1, 2, 1, 2], False),
        ("phase", "aabb", [1, 2, 3, 4], False),
        ("group", "aaaa", [1, 2, 1, 2], False),
    ],
)
def test_a_column_that_looks_like_groups_is_named(caplog, header, labels, times, warns):
    data = {"t": times, header: list(labels), "y": [4, 3, 2, 1]}
    with caplog.at_level(logging.WARNING, "abcdist"):
        Problem(plain(), data)
        assert (f"condition = {header!r}" in caplog.text) == warns
        caplog.clear()
        Problem(plain(), data, condition=False)
    assert "experiments apart" not in caplog.text


def test_a_run_that_pooled_groups_has_not_earned_its_answer(tmp_path):
    data = {"t": [1, 2, 1, 2], "group": list("aabb"), "y": [0.6, 0.4, 0.6, 0.3]}
    abcdist.run(Problem(plain(), data), target=1, seed=1, workers=0, archive=tmp_path / "a.zarr")
    summary = abcdist.load(tmp_path / "a.zarr").summary().to_dict()
    assert "pooled_groups" in [warning["kind"] for warning in summary["warnings"]]


def test_an_index_of_a_frame_may_hold_the_conditions(tmp_path):
    clean = read(tmp_path, CLEAN)
    frame = pd.read_csv(tmp_path / "data.csv").set_index("group")
    assert Problem(model(), frame, condition="group").measurements.same_as(clean)
    assert Problem(model(), Problem(model(), clean).data).measurements.same_as(clean)


def test_a_table_without_times_has_experiments_too():
    def response(theta, rng):
        return {"effect": theta["dose"] / (theta["dose"] + theta["half"])}

    stated = Model(response, {"half": "uniform(0, 9)"}, observe={"y": "normal(effect, 1)"})
    problem = Problem(stated, {"dose": [3, 1, 1], "y": [0.75, 0.5, 0.5]}, inputs=["dose"])
    assert problem.log_likelihood({"half": 1}) == pytest.approx(-1.5 * np.log(2 * np.pi))
