import pytest

from abcdist.errors import InputError
from abcdist.runtime.workers import cores, fixed_batch_size


def test_a_containers_quota_limits_the_cores(tmp_path):
    quota = tmp_path / "cpu.max"
    visible = cores(quota)
    for text, expected in [("50000", 1), ("max", visible), ("100000000000", visible)]:
        quota.write_text(f"{text} 100000\n")
        assert cores(quota) == expected


@pytest.mark.parametrize("text", ["many", "-1", "2.5"])
def test_a_batch_size_that_is_no_count_is_refused(monkeypatch, text):
    monkeypatch.setenv("ABCDIST_BATCH_SIZE", text)
    with pytest.raises(InputError, match="ABCDIST_BATCH_SIZE"):
        fixed_batch_size()
