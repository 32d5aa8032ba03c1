"""Warnings on a log's times: sensors on different clocks, and rows that do not fit the model's period."""

from collections.abc import Iterator
from dataclasses import dataclass

from kfstream.model.spec import ModelSpec
from kfstream.offline.mapping.timing import Timing
from kfstream.stamps import NS, format_seconds, to_ns

_DAY = 86400
# No pause between two recordings is this long, but the time from 1970 to today is.
_ANOTHER_EPOCH_NS = 3650 * _DAY * NS
_LEAST_GAP_NS = 10 * NS
_FEW_READINGS = 10


@dataclass
class _Stretch:
    """Readings whose times overlap, or nearly."""

    start: int
    end: int
    interval: int
    logs: list[str]
    sensors: list[str]

    def is_far_before(self, other: "_Stretch") -> bool:
        gap, intervals = other.start - self.end, (self.interval, other.interval)
        if not all(intervals) or set(self.sensors) & set(other.sensors):
            return gap > _ANOTHER_EPOCH_NS
        longest = max(self.end - self.start, other.end - other.start)
        return gap > max(_LEAST_GAP_NS, 10 * max(intervals), longest // 10)

    def take_in(self, other: "_Stretch") -> None:
        self.end, self.interval = max(self.end, other.end), max(self.interval, other.interval)
        self.logs = list(dict.fromkeys(self.logs + other.logs))
        self.sensors = list(dict.fromkeys(self.sensors + other.sensors))

    def __str__(self) -> str:
        source = ", ".join(self.logs[:3]) + ", ..." * (len(self.logs) > 3)
        times = f"t = {format_seconds(self.start)} to {format_seconds(self.end)}"
        return f"{', '.join(self.sensors)} ({source}, {times})" if self.sensors else f"{source} ({times})"


def clock_warnings(spec: ModelSpec, timing: Timing) -> Iterator[str]:
    with_readings = {log for (log, sensor), times in timing.of.items() if sensor and times.readings}
    parts = [
        _Stretch(*times.span, times.interval or 0, [log], [sensor] if sensor else [])
        for (log, sensor), times in timing.of.items()
        if times.readings and (sensor or log not in with_readings)
    ]
    stretches: list[_Stretch] = []
    for part in sorted(parts, key=lambda part: part.start):
        if stretches and not stretches[-1].is_far_before(part):
            stretches[-1].take_in(part)
        else:
            stretches.append(part)
    for earlier in stretches[:-1]:
        # The latest times are probably calendar time. Only a sensor can be given an offset.
        moved, fixed = (earlier, stretches[-1]) if earlier.sensors else (stretches[-1], earlier)
        problem = f"the times of {moved} and of {fixed} lie far apart, so they are never combined"
        shift = fixed.start - moved.start
        if not moved.sensors or set(moved.sensors) & set(fixed.sensors):
            yield (
                f"{problem}. A sensor's `offset` moves all of its logs alike, so add "
                f"{format_seconds(shift)} s to the times of the first, or give it a sensor of its own"
            )
        else:
            keys = " and ".join(
                f"`offset = {format_seconds(shift + to_ns(spec.sensors[name].offset))}` in [sensors.{name}]"
                for name in moved.sensors
            )
            yield f"{problem}. If they are on two clocks and began together, write {keys}"


def period_warning(spec: ModelSpec, timing: Timing, fits_badly: bool) -> str | None:
    """The user may intend several steps per row, or the reverse, so a small ratio warns only with a bad fit."""
    intervals = {key: times.interval for key, times in timing.of.items() if times.interval}
    of_readings = [interval for (_, sensor), interval in intervals.items() if sensor]
    if not (period := spec.dynamics.period) or not of_readings:
        return None
    usual, shortest = min(of_readings) / NS, min(intervals.values()) / NS
    is_too_short_to_tell = max(times.readings for times in timing.of.values()) < _FEW_READINGS
    if (fits_badly and shortest >= 5 * period) or (is_too_short_to_tell and shortest >= 1000 * period):
        effect = f"each row takes {usual / period:,.0f} steps of the dynamics, and as many times Q"
    elif period >= (2 if fits_badly else 10) * usual:
        effect = f"about {period / usual:,.0f} rows fall on each step, and count as readings of one moment"
    else:
        return None
    return (
        f"the readings are usually {usual:g} s apart, but the model's period is {period:g} s, so {effect}. "
        f'If one row is one step, write `period = "{_as_duration(usual)}"` in [dynamics]; '
        "if the times are not in seconds, give --time-unit"
    )


def _as_duration(seconds: float) -> str:
    if 28 <= seconds / _DAY <= 31:
        return "1mo"
    if 365 <= seconds / _DAY <= 366:
        return "1y"
    for unit, size in (("d", _DAY), ("h", 3600), ("m", 60)):
        if (count := round(seconds / size)) and abs(seconds / size - count) < 0.01:
            return f"{count}{unit}"
    return f"{float(f'{seconds:.4g}'):g}s" if seconds >= 1 else f"{seconds * 1000:.4g}ms"
