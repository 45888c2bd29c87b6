import pytest

from abcdist.errors import InputError
from tests.problems import fit, noisy_problem


@pytest.mark.parametrize("text", ["many", "-1", "2.5"])
def test_a_batch_size_that_is_no_count_is_refused(monkeypatch, text):
    monkeypatch.setenv("ABCDIST_BATCH_SIZE", text)
    with pytest.raises(InputError, match="ABCDIST_BATCH_SIZE"):
        fit(noisy_problem(), target=1)
