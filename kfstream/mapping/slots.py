"""What a column can fill."""

from dataclasses import dataclass

from kfstream.errors import LogError, quoted, suggestion
from kfstream.model.spec import ModelSpec, SensorSpec, channel_names

INPUT = -1  # in place of a sensor
_MOST_LISTED = 30


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + more


@dataclass(frozen=True)
class Slot:
    """A channel of a sensor, or an input."""

    sensor: int
    index: int
    full_name: str
    short_names: tuple[str, ...]
    state: str | None = None  # that it reads directly
    unit: str | None = None

    @property
    def is_input(self) -> bool:
        return self.sensor == INPUT


def _state_read(spec: ModelSpec, sensor: SensorSpec, index: int) -> str | None:
    if sensor.h:
        return name if (name := str(sensor.h[index]).strip()) in spec.states else None
    row = (sensor.H or [])[index]
    return spec.states[row.index(1)] if row.count(1) == 1 and row.count(0) == len(row) - 1 else None


class Slots:
    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.sensors = spec, list(spec.sensors)
        self.channels = {name: channel_names(name, sensor) for name, sensor in spec.sensors.items()}
        self.each: list[Slot] = []
        for number, (name, sensor) in enumerate(spec.sensors.items()):
            for index, channel in enumerate(channels := self.channels[name]):
                state = _state_read(spec, sensor, index)
                unit = (
                    "rad"
                    if channel in sensor.angles
                    else spec.units.get(channel) or spec.units.get(state or "")
                )
                self.each.append(
                    Slot(
                        number,
                        index,
                        f"{name}.{channel}",
                        (channel, name) if len(channels) == 1 else (channel,),
                        state,
                        unit,
                    )
                )
        self.each += [
            Slot(INPUT, i, name, (name,), unit=spec.units.get(name)) for i, name in enumerate(spec.inputs)
        ]
        self.short_names = {name for slot in self.each for name in slot.short_names}

    def of_sensor(self, sensor: int) -> list[Slot]:
        return [slot for slot in self.each if slot.sensor == sensor]

    def named(self, flag: str, key: str, whole_sensors: bool = False) -> list[Slot]:
        """The one slot of this name; or, if allowed, all of the sensor's."""
        if whole_sensors and key in self.sensors:
            return self.of_sensor(self.sensors.index(key))
        slots = [slot for slot in self.each if key == slot.full_name] or [
            slot for slot in self.each if key in slot.short_names
        ]
        if not slots:
            known = [slot.full_name for slot in self.each] + self.sensors * whole_sensors
            raise LogError(f"--{flag}: unknown name {quoted(key)}; {suggestion(key, known)}")
        if len(slots) > 1:
            raise LogError(
                f"--{flag}: {quoted(key)} could be any of {listed([slot.full_name for slot in slots])}"
            )
        return slots
