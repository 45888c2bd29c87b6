import numpy as np
import pytest

from abcdist.analysis.result import Result
from tests.analysis.records import population, record


@pytest.mark.parametrize(
    ("prior", "values"),
    [
        ("loguniform(1e-7, 1e3)", np.geomspace(1e-7, 1e3, 1000)),
        ("loguniform(1e-7, 1e5)", np.append(np.geomspace(1e-7, 1e-4, 990), [1e4] * 10)),
        ("uniform(-1e5, 1e5)", np.append(np.linspace(-1e-4, 2e-4, 990), [1e4] * 10)),
    ],
)
def test_quantiles_keep_their_digits_beside_a_huge_sd(prior, values):
    summary = Result(record({"rate": prior}, [population(values)])).summary()
    (row,) = (line.split() for line in repr(summary).splitlines() if line.startswith("  rate "))
    exact = summary.to_dict()["models"]["only"]["parameters"]["rate"]
    shown = [float(cell.replace(",", "")) for cell in row[3:]]
    assert shown == pytest.approx([exact[key] for key in ("q025", "median", "q975")], rel=0.1)
