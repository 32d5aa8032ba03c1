"""`inf` in a model's initial.P goes out as the string "inf", since clients of the first release refuse the number."""

import math
from typing import Any


def _respelt(model: dict[str, Any], old: float | str, new: float | str) -> dict[str, Any]:
    def entries(value: Any, depth: int) -> Any:
        if isinstance(value, list) and depth:
            return [entries(each, depth - 1) for each in value]
        return new if isinstance(value, float | str) and value == old else value

    initial = model.get("initial")
    is_declared = any(
        isinstance(names := model.get(key), dict) and "inf" in names for key in ("params", "let")
    )
    if is_declared or not (isinstance(initial, dict) and "P" in initial):
        return model
    return model | {"initial": initial | {"P": entries(initial["P"], 2)}}


def with_inf_as_text(model: dict[str, Any]) -> dict[str, Any]:
    return _respelt(model, math.inf, "inf")


def with_inf_as_number(model: dict[str, Any]) -> dict[str, Any]:
    """The model need not have been checked."""
    return _respelt(model, "inf", math.inf)
