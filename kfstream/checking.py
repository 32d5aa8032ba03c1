"""What model files and messages share when pydantic checks them."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, ValidationError

Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]

# Senders give the largest float as a variance to mean "ignore this". From here up, a channel is missing.
IGNORED_VARIANCE = 1e300

# Relative to the variances, so that the checks do not depend on units.
_COVARIANCE_TOLERANCE = 1e-9


def first_problem(error: ValidationError) -> str:
    """One line that names the key and what is wrong with it. It never echoes the value."""
    problem = error.errors(include_url=False, include_input=False)[0]
    key = ""
    for part in problem["loc"]:
        if isinstance(part, int):
            key += f"[{part}]"
        elif part != "[key]":
            key += ("." if key else "") + (part[:60] if part.isprintable() else ascii(part[:60]))
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if problem["type"] == "missing":
        message = "is missing"
    elif problem["type"] in ("model_type", "dict_type", "dataclass_type"):
        message = "should be a table (a map of keys to values)"
    return f"{key}: {message}" if key else message


def shape_text(rows: list[list[Any]]) -> str:
    widths = {len(row) for row in rows}
    return "rows of different lengths" if len(widths) > 1 else f"{len(rows)}x{max(widths, default=0)}"


def covariance_rows(value: Any, size: int) -> list[list[Any]]:
    """The full matrix for a number (times the identity), a list (the diagonal) or a list of rows."""
    if not isinstance(value, list):
        value = [value] * size
    if not any(isinstance(entry, list) for entry in value):
        if len(value) != size:
            raise ValueError(f"has a diagonal of {len(value)}, but should be {size}x{size}")
        return [[value[i] if i == j else 0.0 for j in range(size)] for i in range(size)]
    if not all(isinstance(row, list) for row in value):
        raise ValueError("mixes rows and single entries")
    if len(value) != size or any(len(row) != size for row in value):
        raise ValueError(f"is {shape_text(value)}, but should be {size}x{size}")
    return list(value)


def without_unknown(value: Any, size: int) -> tuple[list[list[Any]], list[int]]:
    """A prior covariance as rows with zero for each `inf`, and the states that have one."""
    rows = [list(row) for row in covariance_rows(value, size)]
    unknown = [i for i in range(size) if rows[i][i] == np.inf]
    for i in unknown:
        rows[i][i] = 0.0
    if any(np.inf in row for row in rows) or any(rows[i][j] != 0 for i in unknown for j in range(size)):
        raise ValueError("inf goes only on the diagonal, with zeros in the rest of its row and column")
    return rows, unknown


def check_covariance(matrix: NDArray[np.float64]) -> None:
    if not np.isfinite(matrix).all():
        raise ValueError("has an entry that is not a finite number")
    variances = np.diag(matrix)
    if (variances < 0).any():
        raise ValueError("has a negative variance; it must be positive semi-definite")
    if np.count_nonzero(matrix) == np.count_nonzero(variances):
        return
    scale = np.outer(np.sqrt(variances), np.sqrt(variances))
    with np.errstate(all="ignore"):
        correlation = np.where(matrix == 0, 0.0, matrix / scale)
        if (np.abs(matrix - matrix.T) > _COVARIANCE_TOLERANCE * scale).any():
            raise ValueError("is not symmetric")
    if np.abs(correlation).max() > 2 or np.linalg.eigvalsh(correlation)[0] < -_COVARIANCE_TOLERANCE:
        raise ValueError("is not positive semi-definite: its covariances are too large for its variances")


def read_covariance(value: Any, size: int) -> NDArray[np.float64]:
    """A checked matrix from numbers in any of the three forms."""
    matrix = np.array(covariance_rows(value, size), dtype=np.float64)
    check_covariance(matrix)
    return matrix / 2 + matrix.T / 2
