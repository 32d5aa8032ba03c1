"""Slots: the channels, inputs and parameters of a model, to which columns are mapped."""

from collections.abc import Iterable
from dataclasses import dataclass

from kfstream.errors import LogError, quoted, suggestion
from kfstream.model.equations import INPUT
from kfstream.model.spec import ModelSpec, channel_names
from kfstream.stamps import to_ns

_MOST_LISTED = 30
PARAMETER = INPUT - 1  # in place of a sensor


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + more


@dataclass(frozen=True)
class Slot:
    """A channel of a sensor, an input, or a parameter."""

    sensor: int
    index: int
    full_name: str
    short_names: tuple[str, ...]
    state: str | None = None  # that it reads directly
    unit: str | None = None

    @property
    def is_input(self) -> bool:
        return self.sensor == INPUT


class Slots:
    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.sensors = spec, list(spec.sensors)
        self.channels = {name: channel_names(name, sensor) for name, sensor in spec.sensors.items()}
        # In nanoseconds, by sensor, with a last zero for INPUT.
        self.offsets = [to_ns(sensor.offset) for sensor in spec.sensors.values()] + [0]
        self.each: list[Slot] = []
        self.senders = [name for name, sensor in spec.sensors.items() if sensor.value is None]
        for name in self.senders:
            number = self.sensors.index(name)
            for index, channel in enumerate(channels := self.channels[name]):
                state = spec.state_read(name, channel)
                unit = spec.channel_unit(name, channel)
                short_names = (channel, name) if len(channels) == 1 else (channel,)
                self.each.append(Slot(number, index, f"{name}.{channel}", short_names, state, unit))
        self.each += [
            Slot(INPUT, i, name, (name,), unit=spec.units.get(name)) for i, name in enumerate(spec.inputs)
        ]
        # These are not among `each`, since they take a column only when asked to.
        self.params = [
            Slot(PARAMETER, i, name, (name,), unit=spec.units.get(name)) for i, name in enumerate(spec.params)
        ]
        self.short_names = {name for slot in self.each for name in slot.short_names}

    def of_sensor(self, sensor: int) -> list[Slot]:
        return [slot for slot in self.each if slot.sensor == sensor]

    def shared_offset(self, slots: Iterable[Slot]) -> int | None:
        """The offset of all the sensors that have these slots; None if they differ."""
        offsets = {self.offsets[slot.sensor] for slot in slots if not slot.is_input} or {0}
        return offsets.pop() if len(offsets) == 1 else None

    def named(self, flag: str, key: str, whole_sensors: bool = False) -> list[Slot]:
        """The one slot of this name; or, if allowed, all of the sensor's."""
        if whole_sensors and key in self.senders:
            return self.of_sensor(self.sensors.index(key))
        slots = [slot for slot in self.each if key == slot.full_name] or [
            slot for slot in self.each if key in slot.short_names
        ]
        params = self.params if flag in ("map", "scale") else []
        if not (slots := slots or [slot for slot in params if key == slot.full_name]):
            if (sensor := key.partition(".")[0]) in self.sensors and sensor not in self.senders:
                raise LogError(f"--{flag}: sensor {quoted(sensor)} has a `value`, so it takes no column")
            known = [slot.full_name for slot in self.each + params] + self.senders * whole_sensors
            raise LogError(f"--{flag}: unknown name {quoted(key)}; {suggestion(key, known)}")
        if len(slots) > 1:
            raise LogError(
                f"--{flag}: {quoted(key)} could be any of {listed([slot.full_name for slot in slots])}"
            )
        return slots
