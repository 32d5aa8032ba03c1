"""`kfstream publish`: logs to a running service."""

import heapq
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby, tee
from pathlib import Path
from typing import Any, NamedTuple

from kfstream import Client, LogError, ServiceError
from kfstream.cli.progress import progress_bars
from kfstream.errors import quoted, suggestion
from kfstream.model.equations import INPUT
from kfstream.model.positions import FIX_FIELDS, Position, Positions, named_positions
from kfstream.model.spec import ModelSpec, SensorSpec
from kfstream.offline.formats.log import MessageLog
from kfstream.offline.formats.settings import LogSettings
from kfstream.offline.mapping.logs import MappedLogs
from kfstream.offline.mapping.messages import LoggedRequest, MessageReader, count_values, sensor_of
from kfstream.offline.mapping.readings import Readings, TableReader
from kfstream.offline.mapping.slots import Slots
from kfstream.offline.mapping.timing import Timing
from kfstream.offline.replay.advice import closing_warnings, require_some_applied
from kfstream.stamps import NS, to_ns
from kfstream_clients.tallying import Tallies

_log = logging.getLogger("kfstream.publish")
_MEASUREMENTS_A_SEND = 200
# A longer gap, forwards or backwards, means a wild stamp or a new clock, so it is not waited for.
_LONGEST_WAIT_S = 3600
_BEFORE_ALL = -(2**63)


class _Item(NamedTuple):
    stamp: int  # with the sensor's offset, as the service will see it
    id: str
    content: dict[str, Any] | LoggedRequest | None  # None where the log has no more for now
    sensor: str | None = None


def publish_logs(
    paths: list[Path], settings: LogSettings, to: str | None, speed: float | None, address: str
) -> None:
    is_pipe = any(
        str(path) == "-" or (path.exists() and not path.is_file() and not path.is_dir()) for path in paths
    )
    with Client(address) as client, progress_bars() as progress:
        models = client.models()
        name = to.partition("/")[0] if to else next(iter(models), "")
        if name not in models:
            raise ServiceError(
                "unknown_model", f"the service has no model {quoted(name)}; {suggestion(name, models)}"
            )
        specs = {each: ModelSpec.model_validate(source) for each, source in models.items()}
        spec, default = specs[name], to or (name if len(models) == 1 else None)
        try:
            logs = MappedLogs(spec, paths, settings, progress, live=is_pipe)
        except LogError as error:
            raise (
                error if default else LogError(f"{error}. That is for {name}, but {_undecided(models)}")
            ) from None
        following = Tallies(client, specs)
        with logs:
            if default is None and not all(isinstance(log, MessageLog) for log in logs.logs):
                raise _undecided(models)
            sender = _Sender(
                client, specs, following, default, float(not is_pipe) if speed is None else speed
            )
            items: list[Iterator[_Item]] = []
            for each in logs.readers():
                if isinstance(each, MessageReader):
                    items.append(_from_messages(each, sender))
                else:
                    items += _by_clock(each, logs.slots, is_pipe)
            try:
                with suppress(KeyboardInterrupt):
                    for item in heapq.merge(*items, key=lambda item: item.stamp):
                        sender.take(item)
            finally:
                outcomes = sender.finish()
                counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
                skipped = f"; {logs.context.skipped} bad row(s) were skipped" * bool(logs.context.skipped)
                _log.info("sent %d measurement(s): %s%s", outcomes.total(), counts or "none", skipped)
            tallies = following.finish(outcomes)
            for model, tally in tallies.items():
                # The logs' times were gathered by the sensors of one model.
                timing = logs.timing if list(tallies) == [name] else Timing()
                for warning in closing_warnings(specs[model], tally, timing, "published"):
                    _log.warning("%s%s", f"{model}: " * (len(tallies) > 1), warning)
            require_some_applied(outcomes)


def _undecided(models: dict[str, Any]) -> LogError:
    return LogError(
        f"the service has the models {', '.join(models)}; choose with --to MODEL or --to MODEL/KEY"
    )


class _Sender:
    def __init__(
        self,
        client: Client,
        models: dict[str, ModelSpec],
        tallies: Tallies,
        default: str | None,
        speed: float,
    ) -> None:
        self._client, self._models, self._default, self._speed = client, models, default, speed
        self._gathered: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
        self._newest: int | None = None
        self._due = time.monotonic()
        self._outcomes: Counter[str] = Counter()
        self._tallies = tallies

    def take(self, item: _Item) -> None:
        if item.content is None:
            self._send()
            return
        id = self._full_id(item.id)
        if isinstance(item.content, LoggedRequest):
            self._send()
            if self._tallies.follows(id):
                self.finish()
                self._tallies.settle(id)
            op, params, initial = item.content
            start = {} if op == "delete" else {"params": params, "initial": initial}
            getattr(self._client, op)(id, **start)
            return
        self._tallies.note(id, item.sensor, count_values(item.content.get("z")))
        if self._speed:
            self._wait_for(item.stamp)
        self._gathered[id].append(item.content)
        if len(self._gathered[id]) >= _MEASUREMENTS_A_SEND:
            self._client.enqueue(id, self._gathered.pop(id))

    def finish(self) -> Counter[str]:
        """Wait for all that was taken. Returns the outcomes so far."""
        self._send()
        self._outcomes += self._client.flush()
        return self._outcomes

    def sensors_for(self, id: str) -> dict[str, SensorSpec]:
        sensors = self._models[self._full_id(id).partition("/")[0]].sensors
        return {name: sensor for name, sensor in sensors.items() if sensor.value is None}

    def _full_id(self, id: str) -> str:
        """The log's own id where it names a model; else a key of the chosen one."""
        model, _, key = id.partition("/")
        if model in self._models and self._default in (None, model):
            return id
        if self._default is None:
            raise _undecided(self._models)
        key = key if model in self._models else id
        return f"{self._default}/{key}" if key else self._default

    def _wait_for(self, stamp: int) -> None:
        gap = 0 if self._newest is None else (stamp - self._newest) / NS / self._speed
        if abs(gap) > _LONGEST_WAIT_S:
            gap, self._newest = 0, stamp
        self._newest = max(stamp, stamp if self._newest is None else self._newest)
        self._due += max(gap, 0)
        if self._due > time.monotonic():
            self._send()
            time.sleep(max(self._due - time.monotonic(), 0))

    def _send(self) -> None:
        gathered, self._gathered = self._gathered, defaultdict(list)
        for id, measurements in gathered.items():
            self._client.enqueue(id, measurements)


def _from_messages(reader: MessageReader, sender: _Sender) -> Iterator[_Item]:
    stamp = _BEFORE_ALL
    for run in reader:
        for number, id, item in run:
            if isinstance(item, LoggedRequest):
                yield _Item(stamp, id, item)
                continue
            sensors = sender.sensors_for(id)
            sensor = sensor_of(item, sensors)
            try:
                stamp = item.stamp() + (to_ns(sensors[sensor].offset) if sensor in sensors else 0)
            except ValueError as error:
                reader.reject(number, error)
            else:
                yield _Item(stamp, id, item.model_dump(exclude_none=True), sensor)
        yield _Item(stamp, "", None)


def _by_clock(reader: TableReader, slots: Slots, is_pipe: bool) -> list[Iterator[_Item]]:
    """Sensors with different offsets get a stream each, to be merged by time. A pipe cannot wait for that."""
    if reader.has_one_clock or is_pipe:
        return [_from_table(reader, reader, slots, [INPUT, *reader.sensors])]
    clocks = defaultdict(list)
    for sensor in (INPUT, *reader.sensors):
        clocks[reader.offsets[sensor]].append(sensor)
    copies = tee(reader, len(clocks))
    return [_from_table(copy, reader, slots, own) for copy, own in zip(copies, clocks.values(), strict=True)]


def _from_table(
    parts: Iterable[Readings], reader: TableReader, slots: Slots, wanted: list[int]
) -> Iterator[_Item]:
    """The measurements of the `wanted` sensors; INPUT stands for those with no reading."""
    newest = _BEFORE_ALL
    # The service keeps each filter's origin. One that the user gives holds only if we send the metres.
    in_degrees = {} if reader.plane.is_given else named_positions(slots.spec)
    for readings in parts:
        if not reader.plane.is_given and readings.fixes.keys() - in_degrees.keys():
            reader.warn(
                "the fixes go as metres from this log's first fix, so another log would move the filter's origin; "
                "give an --origin, or name the channels east and north"
            )
        ids = readings.ids
        for row, sensor, stamp, fields in _measurements(readings, slots, reader.has_one_clock, in_degrees):
            if sensor in wanted:
                newest = stamp + reader.offsets[sensor]
                name = None if sensor == INPUT else slots.sensors[sensor]
                # The service adds a sensor's offset, and takes an empty message for a model's only sensor.
                is_lone = not name and len(slots.senders) == 1 and "u" not in fields
                taken_for = slots.sensors.index(slots.senders[0]) if is_lone else sensor
                fields["t_ns"] = newest - slots.offsets[taken_for]
                yield _Item(newest, ids.names[ids.codes[row]] if ids else "", fields, name)
        yield _Item(newest, "", None)


def _measurements(
    readings: Readings, slots: Slots, has_one_clock: bool, in_degrees: Positions
) -> Iterator[tuple[int, int, int, dict[str, Any]]]:
    """The row, the sensor, the table's stamp and the other fields of each."""
    values = {slot: column.tolist() for slot, column in readings.values.items()}
    variances = {slot: column.tolist() for slot, column in readings.variances.items()}
    truths = {state: column.tolist() for state, column in readings.truth.items()}
    params = {slot.full_name: column.tolist() for slot, column in readings.params.items()}
    in_order = sorted(values, key=lambda slot: slot.sensor)
    for row, stamp in enumerate(readings.stamps.tolist()):
        truth = _present("truth", {state: column[row] for state, column in truths.items()})
        inputs = _present("u", {slot.full_name: values[slot][row] for slot in in_order if slot.is_input})
        found: dict[int, dict[str, Any]] = {}
        for sensor, own in groupby(
            (slot for slot in in_order if not slot.is_input), lambda slot: slot.sensor
        ):
            if z := _present("z", {slot.short_names[0]: values[slot][row] for slot in own}):
                if sensor in in_degrees and sensor in readings.fixes:
                    channels = slots.channels[slots.sensors[sensor]]
                    z["z"] = _with_fix(
                        z["z"], readings.fixes[sensor][row].tolist(), channels, in_degrees[sensor]
                    )
                noise = _noise(slots, sensor, variances, row) if variances else {}
                found[sensor] = {"sensor": slots.sensors[sensor]} | z | noise
        # Inputs and truth keep the table's own time, so they go with a reading only if that does too.
        if not found or (inputs and not has_one_clock):
            found = {INPUT: {}} | found
        next(iter(found.values())).update(inputs)
        own_params = _present("params", {name: column[row] for name, column in params.items()})
        for sensor, fields in found.items():
            fields |= own_params
            yield row, sensor, stamp, fields | truth if has_one_clock or sensor == INPUT else fields


def _with_fix(
    z: dict[str, float], fix: list[float], channels: list[str], position: Position
) -> dict[str, float]:
    """The fix in the place of its metres."""
    for name, value, index in zip(
        FIX_FIELDS, fix, (position.north, position.east, position.vertical), strict=True
    ):
        if not math.isnan(value) and z.pop(channels[index], None) is not None:
            z[name] = value
    return z


def _present(field: str, values: dict[str, float]) -> dict[str, Any]:
    known = {name: value for name, value in values.items() if not math.isnan(value)}
    return {field: known} if known else {}


def _noise(slots: Slots, sensor: int, variances: dict[Any, list[float]], row: int) -> dict[str, Any]:
    given = [variances[slot][row] if slot in variances else math.nan for slot in slots.of_sensor(sensor)]
    return (
        {} if all(map(math.isnan, given)) else {"R": [None if math.isnan(each) else each for each in given]}
    )
