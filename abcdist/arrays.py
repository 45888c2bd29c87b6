"""Names for the array types that the package passes around, and how their numbers are stored."""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Seeds = NDArray[np.uint64]


def json_number(value: float) -> float | str:
    """JSON has no infinity or NaN. They become the words that zarr uses, which `float` reads."""
    return float(value) if math.isfinite(value) else json.dumps(float(value))
