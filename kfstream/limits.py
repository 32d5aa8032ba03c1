"""How much we accept. Past a limit comes a quick refusal that names it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    model_bytes: int = 1 << 20
    states: int = 128
    sensors: int = 256
    channels: int = 128
    names: int = 1024  # of each kind: parameters, inputs, sub-expressions
    expression_length: int = 10_000
    expression_depth: int = 64
    operations: int = 100_000  # in a model with its Jacobians
    history_bytes: int = 32 << 20  # for each instance
    message_bytes: int = 16 << 20
    rows: int = 100_000  # in one body
    id_bytes: int = 256
    models: int = 1000
    instances: int = 1_000_000


DEFAULT_LIMITS = Limits()
