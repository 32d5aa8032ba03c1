"""What a monitor needs to know of a model to draw its filters."""

from dataclasses import dataclass
from typing import Any

from scipy.special import chdtri

from kfstream.model.spec import PLANES, ModelSpec
from kfstream.offline.mapping.slots import Slots

MOST_STATES, MOST_OUTPUTS = 24, 12


@dataclass(frozen=True)
class Channel:
    sensor: str
    index: int
    name: str
    state: int | None  # that it reads directly, if that is drawn


@dataclass(frozen=True)
class ModelShape:
    states: list[str]
    outputs: list[str]
    modes: list[str]
    drawn: list[str]  # the first states, and then the first outputs
    order: list[int]  # in which those are shown
    units: list[str]  # of each that is drawn, as is the next
    periods: list[float | None]
    rotations: list[int]  # where each starts among the states
    channels: list[Channel]
    delays: dict[str, float]
    nis_bounds: dict[str, list[float]]  # that hold 95%, by sensor
    plane: list[int] | None  # the states that make a track
    drawing: str | None

    @classmethod
    def of(cls, model: dict[str, Any]) -> "ModelShape":
        spec = ModelSpec.model_validate(model)
        slots, states = Slots(spec), spec.states[:MOST_STATES]
        drawn = states + list(spec.outputs)[:MOST_OUTPUTS]
        channels = [
            Channel(
                slots.sensors[slot.sensor],
                slot.index,
                slot.short_names[0],
                states.index(slot.state) if slot.state in states else None,
            )
            for slot in slots.each
            if not slot.is_input
        ]
        plane = next((pair for pair in PLANES if set(pair) <= set(states)), None)
        drawings = {"cart": {"x", "v", "theta", "omega"}, "queue": {"W", "q"}}
        return cls(
            spec.states,
            list(spec.outputs),
            list(spec.modes),
            drawn,
            [*range(len(states), len(drawn)), *range(len(states))],
            [spec.units.get(name, "") for name in drawn],
            [spec.state_periods.get(name) for name in drawn],
            [spec.states.index(own[0]) for own in spec.rotations.values()],
            channels,
            {name: sensor.delay for name, sensor in spec.sensors.items()},
            {name: chdtri(len(slots.channels[name]), [0.975, 0.025]).tolist() for name in slots.senders},
            None if plane is None else [states.index(state) for state in plane],
            next((name for name, needed in drawings.items() if needed <= set(states)), None),
        )
