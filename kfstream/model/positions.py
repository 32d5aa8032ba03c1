"""Which sensors of a model can take latitude and longitude, and which states those stand for."""

from dataclasses import dataclass

from kfstream.model.spec import ModelSpec, channel_names

FIX_FIELDS = ("latitude", "longitude", "altitude")
PLANE_CHANNELS = (("east", "north"), ("x", "y"))
VERTICAL_SIGNS = {"up": 1, "down": -1}
NONE = -1
# How far from its origin a filter keeps one plane. At 1,000 km, that plane shortens distances by 1%.
LIVE_REACH_M, REPLAY_REACH_M = 1e4, 1e6


@dataclass(frozen=True)
class Position:
    """Indices of channels, or of states."""

    east: int = NONE
    north: int = NONE
    vertical: int = NONE
    sign: int = 0  # 1 if `vertical` points up, -1 if down


Positions = dict[int, Position]  # the channels, by sensor


def position_in(channels: list[str], east: int, north: int) -> Position:
    vertical = next((name for name in VERTICAL_SIGNS if name in channels), None)
    if vertical is None:
        return Position(east, north)
    return Position(east, north, channels.index(vertical), VERTICAL_SIGNS[vertical])


def named_positions(spec: ModelSpec) -> Positions:
    """The sensors whose channels are named as a position is. One with a channel `latitude` keeps its own meaning."""
    found = {}
    for index, (name, sensor) in enumerate(spec.sensors.items()):
        channels = channel_names(name, sensor)
        pair = next((pair for pair in PLANE_CHANNELS if set(pair) <= set(channels)), None)
        if pair and not sensor.value and set(channels).isdisjoint(FIX_FIELDS[:2]):
            found[index] = position_in(channels, *map(channels.index, pair))
    return found


def position_states(spec: ModelSpec, positions: Positions) -> Position:
    """The states that such a sensor reads directly, or else that have the names of its channels."""
    for index, position in positions.items():
        sensor = list(spec.sensors)[index]
        channels = channel_names(sensor, spec.sensors[sensor])
        names = [spec.state_read(sensor, channel) or channel for channel in channels]
        states = [spec.states.index(name) if name in spec.states else NONE for name in names] + [NONE]
        if NONE not in (states[position.east], states[position.north]):
            return Position(
                states[position.east], states[position.north], states[position.vertical], position.sign
            )
    return Position()


def position_fields(spec: ModelSpec, states: Position) -> list[str]:
    """Those that its estimates can have. A state or an output of the same name keeps that name."""
    count = 0 if states.east == NONE else 2 if states.vertical == NONE else 3
    return [name for name in FIX_FIELDS[:count] if name not in (*spec.states, *spec.outputs)]
