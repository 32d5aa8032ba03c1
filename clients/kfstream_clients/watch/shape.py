"""What a monitor needs to know of a model to draw its filters."""

from dataclasses import dataclass
from typing import Any

from scipy.special import chdtri

from kfstream.model.spec import PLANES, ModelSpec
from kfstream.offline.mapping.slots import Slots


@dataclass(frozen=True)
class Channel:
    sensor: str
    index: int
    name: str
    state: int | None  # that it reads directly


@dataclass(frozen=True)
class ModelShape:
    states: list[str]
    units: list[str]
    periods: list[float | None]  # of the states that wrap
    channels: list[Channel]
    delays: dict[str, float]
    nis_bounds: dict[str, list[float]]  # that hold 95%, by sensor
    plane: list[int] | None  # the states that make a track
    drawing: str | None

    @classmethod
    def of(cls, model: dict[str, Any]) -> "ModelShape":
        spec = ModelSpec.model_validate(model)
        slots, states = Slots(spec), spec.states
        channels = [
            Channel(
                slots.sensors[slot.sensor],
                slot.index,
                slot.short_names[0],
                None if slot.state is None else states.index(slot.state),
            )
            for slot in slots.each
            if not slot.is_input
        ]
        plane = next((pair for pair in PLANES if set(pair) <= set(states)), None)
        drawings = {"cart": {"x", "v", "theta", "omega"}, "queue": {"W", "q"}}
        return cls(
            states,
            [spec.units.get(state, "") for state in states],
            [spec.state_periods.get(state) for state in states],
            channels,
            {name: sensor.delay for name, sensor in spec.sensors.items()},
            {name: chdtri(len(each), [0.975, 0.025]).tolist() for name, each in slots.channels.items()},
            None if plane is None else [states.index(state) for state in plane],
            next((name for name, needed in drawings.items() if needed <= set(states)), None),
        )
