"""The example of an SBML model and a workbook, from its files to the posterior."""

import io
import random
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import abcdist

EXAMPLE = Path(__file__).parents[2] / "examples" / "sbml_workbook"
TRUTH = {"kcat": 0.14, "Km": 40, "k": 0.04}


def fit(path, **settings):
    return abcdist.run(abcdist.Problem.from_file(path), workers=0, progress=False, **settings)


def test_sbml_and_equations_give_the_same_posterior():
    # Different seeds, so that the two are independent samples.
    results = [fit(EXAMPLE / "sbml.toml", seed=1), fit(EXAMPLE / "equations.toml", seed=2)]
    for name, truth in TRUTH.items():
        moments, errors = [], []
        for result in results:
            values, weights = result.parameters()[name], result.weights()
            assert values.min() < truth < values.max()
            powers = np.array([values, (values - weights @ values) ** 2])
            moments.append(powers @ weights)
            errors.append((powers - moments[-1][:, None]) ** 2 @ weights**2)
        assert (np.abs(moments[0] - moments[1]) < 4 * np.sqrt(sum(errors))).all()


def export_with(folder, content):
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    if content is not None:
        problem = (folder / "sbml.toml").read_text("utf-8").replace("assay.xlsx", "assay.txt")
        (folder / "sbml.toml").write_text(problem, "utf-8-sig", newline="\r\n")
        (folder / "assay.txt").write_bytes(content)
    fit(folder / "sbml.toml", particles=100, target=2000).export(stream := io.StringIO())
    return stream.getvalue()


def variants():
    sheet = openpyxl.load_workbook(EXAMPLE / "assay.xlsx")["Assay"]
    rows = [row[1:5] for row in sheet.iter_rows(min_row=4, values_only=True) if row[0]]
    shuffled = random.Random(1).sample(rows, len(rows))

    def text(header, body, separator):
        return "".join(separator.join(map(str, row)) + "\n" for row in [header.split(), *body])

    clean = text("t substrate product active", rows, ",")
    long = [
        (t, n, v)
        for t, *row in shuffled
        for n, v in zip(("Substrate", "Product", "Active"), row, strict=True)
    ]
    return {
        "clean": clean.encode(),
        "german": ("Größe\n\n" + clean).replace(",", ";").replace(".", ",").encode("cp1252"),
        "unicode text": clean.upper().replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "reordered": text(
            "active product substrate time", [row[::-1] for row in shuffled], "  "
        ).encode(),
        "long": text("time variable value", long, ",").encode("utf-8-sig"),
    }


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return export_with(tmp_path_factory.mktemp("workbook"), None)


@pytest.mark.parametrize("name", ["clean", "german", "unicode text", "reordered", "long"])
def test_a_variant_of_the_data_gives_the_same_export(tmp_path, reference, name):
    assert len(reference.splitlines()) == 101
    assert export_with(tmp_path, variants()[name]) == reference
