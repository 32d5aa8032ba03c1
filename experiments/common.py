"""What the experiments share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import kfstream
from kfstream_sensors.sample import Sample


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *cells])


def rms(errors: Any, axis: Any = None) -> Any:
    return np.sqrt(np.mean(np.square(errors), axis=axis))


def variant(name: str, **changes: Any) -> dict[str, Any]:
    return kfstream.load_model(name).to_dict() | changes


class Run:
    """A simulated run as a table, with the truth at each distinct time."""

    def __init__(self, samples: Iterable[Sample]) -> None:
        samples = list(samples)
        self.columns: dict[str, Any] = {"t_ns": np.array([sample.t_ns for sample in samples])}
        for name in samples[0].u:
            self.columns[name] = np.array([sample.u[name] for sample in samples])
        for name in sorted({sample.sensor for sample in samples if sample.sensor}):
            self.columns[name] = np.array(
                [sample.z if sample.sensor == name else np.nan for sample in samples]
            )
        self.truth = np.array(list({sample.t_ns: list(sample.truth.values()) for sample in samples}.values()))

    def errors(self, model: kfstream.Model) -> Any:
        errors = kfstream.replay(model, self.columns).x - self.truth
        for angle in model.to_dict().get("angles", ()):
            column = model.states.index(angle)
            errors[:, column] = np.angle(np.exp(1j * errors[:, column]))
        return errors
