"""What the demo simulates, and the filters that it asks the service for."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

LINK = {
    "loss": 0.05,
    "outage": 0.3,
    "outage_every": 4,
    "delay": 0.02,
    "jitter": 0.04,
    "duplicates": 0.02,
    "outliers": 0.01,
}
_GATE = 0.9999
_FLOWS = (60, 70, 52)
_FLOWS_EVERY = 15


@dataclass(frozen=True)
class Scene:
    title: str
    simulator: str
    flags: tuple[str, ...]
    model: dict[str, Any]
    reads: dict[str, str]  # the state that each sensor reads directly
    unsent_truth: Callable[[int], dict[str, float]] = lambda t_ns: {}

    @property
    def id(self) -> str:
        return f"{self.model['name']}/0"


def scenes(bundled: dict[str, dict[str, Any]]) -> list[Scene]:
    """`bundled` holds the content of the `aqm` and `cart_pendulum` models."""
    load = (f"--flows={','.join(map(str, _FLOWS))}", f"--flows-every={_FLOWS_EVERY}")
    return [
        Scene("Router queue", "aqm", load, _router(bundled["aqm"]), {"queue": "q"}, _true_load),
        Scene(
            "Pendulum on a cart",
            "cart",
            (),
            _cart(bundled["cart_pendulum"]),
            {"encoder": "x", "tilt": "theta"},
        ),
    ]


def _true_load(t_ns: int) -> dict[str, float]:
    return {"N": _FLOWS[t_ns // (_FLOWS_EVERY * 10**9) % len(_FLOWS)]}


def _router(bundled: dict[str, Any]) -> dict[str, Any]:
    """Nobody tells the filter that the load changes, so the number of flows becomes a drifting state."""
    model = _gated(bundled, prior_variances=[4, 2500, 25])
    del model["uncertainty"]
    model["states"].append("N")
    model["units"]["N"] = "flows"
    model["initial"]["x"].append(model["params"].pop("N"))
    model["dynamics"]["rate"].append("0")
    model["dynamics"]["Q"] = [0.5, 200, 10]
    return model


def _cart(bundled: dict[str, Any]) -> dict[str, Any]:
    return _gated(bundled, prior_variances=[4e-4, 0.01, 2.5e-3, 0.1])


def _gated(bundled: dict[str, Any], prior_variances: list[float]) -> dict[str, Any]:
    """Under the bundled, wide priors a wild first reading would pass the gate and shut the good ones out."""
    model = deepcopy(bundled)
    model["initial"]["P"] = prior_variances
    for sensor in model["sensors"].values():
        sensor["gate"] = _GATE
    return model | {"stream": {"timeout": 0.15}, "name": f"{model['name']}_demo"}
