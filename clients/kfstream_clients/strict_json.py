"""JSON that any parser reads."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream import Estimate

_OPTIONAL = ("outputs", "outputs_var", "modes", "latitude", "longitude", "altitude")


def finite_or_null(values: NDArray[np.float64]) -> Any:
    """As nested lists. JSON has no infinity, which is the variance of a state that is still unknown."""
    is_finite = np.isfinite(values)
    return (values if is_finite.all() else np.where(is_finite, values, np.array(None))).tolist()


def estimated_fields(estimate: Estimate) -> dict[str, Any]:
    """x and P, and those that only some models have."""
    fields = {"x": finite_or_null(estimate.x), "P": finite_or_null(estimate.P)}
    for name in _OPTIONAL:
        if isinstance(value := getattr(estimate, name), dict):
            fields[name] = {key: each if math.isfinite(each) else None for key, each in value.items()}
        elif value is not None:
            fields[name] = value if math.isfinite(value) else None
    return fields
