import numpy as np
import pytest

from abcdist.errors import InputError
from abcdist.problem.settings import checked


@pytest.mark.parametrize("given", [[3, 1], np.array([3, 1]), reversed([1, 3])])
def test_tolerances_may_be_any_iterable(given):
    assert checked({"tolerances": given}).tolerances == (3, 1)


@pytest.mark.parametrize("given", [3, "3", [], np.array(3.0)])
def test_tolerances_that_are_no_list_are_refused(given):
    with pytest.raises(InputError, match="must be a list"):
        checked({"tolerances": given})
