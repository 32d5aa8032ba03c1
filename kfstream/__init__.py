"""A Kalman filter service: a model file in, live estimates out.

These names are the whole public Python interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kfstream.errors import (
    KfstreamError,
    LogError,
    MeasurementError,
    ModelError,
    NoServiceError,
    ServiceError,
)

if TYPE_CHECKING:
    from kfstream.client.asynchronous import AsyncClient, AsyncSubscription
    from kfstream.client.blocking import Client, Subscription
    from kfstream.filter import Filter
    from kfstream.loading import load_model
    from kfstream.model.compiled import Model
    from kfstream.offline.replay.run import replay
    from kfstream.offline.replay.track import Track
    from kfstream.protocol.estimates import Estimate, Event

__version__ = "0.1.0"

# Loaded on first use, so that a client or `--help` does not wait for the compiler.
_HOMES = {
    "AsyncClient": "client.asynchronous",
    "AsyncSubscription": "client.asynchronous",
    "Client": "client.blocking",
    "Estimate": "protocol.estimates",
    "Event": "protocol.estimates",
    "Filter": "filter",
    "Model": "model.compiled",
    "Subscription": "client.blocking",
    "Track": "offline.replay.track",
    "load_model": "loading",
    "replay": "offline.replay.run",
}

__all__ = [
    "AsyncClient",
    "AsyncSubscription",
    "Client",
    "Estimate",
    "Event",
    "Filter",
    "KfstreamError",
    "LogError",
    "MeasurementError",
    "Model",
    "ModelError",
    "NoServiceError",
    "ServiceError",
    "Subscription",
    "Track",
    "load_model",
    "replay",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kfstream' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"kfstream.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
