import io
import zipfile
from datetime import date, time, timedelta

import openpyxl
import pytest

from abcdist.errors import InputError
from abcdist.problem.tables import workbook

TABLE = [["t", "x"], [1, 0.1], [2, "0,2"]]


def book(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    made.save(stream := io.BytesIO())
    return stream.getvalue()


def edited(content, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    assert old in parts[sheet]
    parts[sheet] = parts[sheet].replace(old, new)
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as target:
        for name, part in parts.items():
            target.writestr(name, part)
    return stream.getvalue()


def test_the_sheet_with_a_table_is_found(read):
    rows = [["Plate 1"], [], *([None, *row] for row in TABLE)]
    assert read(book(Notes=[["by hand"]], Data=rows)).values.tolist() == [[0.1], [0.2]]


def test_two_sheets_of_data_need_a_choice(read):
    content = book(A=TABLE, B=[["t", "x"], [1, 7]])
    with pytest.raises(InputError, match=r"several sheets: 'A', 'B'.*sheet = 'A'"):
        read(content)
    assert read(content, sheet="b").values.item() == read(content, sheet=2).values.item() == 7
    with pytest.raises(InputError, match="no sheet 3"):
        read(content, sheet=3)


def test_date_and_duration_cells_are_times(read):
    dates = book(A=[["time", "x"], [date(2024, 2, 28), 1], [date(2024, 3, 1), 2]])
    assert read(dates).times.tolist() == [0, 2]
    durations = book(A=[["time", "x"], [time(0, 30), 1], [timedelta(hours=25), 2]])
    assert read(durations, time_unit="minutes").times.tolist() == [30, 1500]


def test_a_formula_gives_its_saved_result_and_never_a_silent_gap(read):
    content = book(A=[["t", "x"], [1, 2], [2, "=B2*2"]])
    with pytest.raises(InputError, match=r"never calculated.*row 3"):
        read(content)
    assert read(edited(content, b"</f><v />", b"</f><v>4</v>")).values.tolist() == [[2], [4]]


def test_a_wrongly_recorded_size_does_not_cut_the_table(read):
    assert len(read(edited(book(A=TABLE), b'ref="A1:B3"', b'ref="A1:B2"')).times) == 2


def test_entities_are_not_expanded(read):
    content = edited(book(A=TABLE), b"<worksheet", b'<!DOCTYPE w [<!ENTITY e "5">]><worksheet')
    with pytest.raises(InputError, match="EntitiesForbidden"):
        read(edited(content, b"<v>0.1</v>", b"<v>&e;</v>"))


def test_other_binary_files_are_named(read, monkeypatch):
    with pytest.raises(InputError, match=r"old \.xls"):
        read(b"\xd0\xcf\x11\xe0" + bytes(100))
    with pytest.raises(InputError, match="not a readable xlsx"):
        read(book(A=TABLE)[:-200])
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(book(A=TABLE))
