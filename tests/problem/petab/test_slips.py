import shutil
from pathlib import Path

import pytest

import abcdist

EXAMPLE = Path(__file__).parents[3] / "examples" / "petab_receptor"


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("measurements", lambda text: text.replace("\t", ";"), "separated by ';'"),
        ("parameters", lambda text: text.replace("\t", ","), "separated by ','"),
        ("measurements", lambda text: "My results\n" + text, "no column observableId"),
        ("conditions", str.upper, "no column conditionId"),
        ("measurements", lambda text: text.replace("\n", "\n\t\t\n", 1), "line 2 has only empty"),
        ("measurements", lambda text: text.replace(".", ","), "line 2 has '.*,.*' under"),
    ],
)
def test_a_slip_is_named_with_its_table(tmp_path, table, change, message):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    path = tmp_path / f"{table}.tsv"
    path.write_text(change(path.read_text()))
    with pytest.raises(abcdist.InputError, match=f"{table}.tsv, .*{message}"):
        abcdist.Problem.from_file(tmp_path / "problem.yaml")
