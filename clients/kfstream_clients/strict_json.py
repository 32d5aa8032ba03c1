"""JSON that any parser reads."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def finite_or_null(values: NDArray[np.float64]) -> Any:
    """As nested lists. JSON has no infinity, which is the variance of a state that is still unknown."""
    is_finite = np.isfinite(values)
    return (values if is_finite.all() else np.where(is_finite, values, np.array(None))).tolist()
