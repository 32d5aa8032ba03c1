"""`kfstream publish`: logs to a running service."""

import heapq
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from kfstream import Client, LogError, ServiceError
from kfstream.cli.progress import progress_bars
from kfstream.errors import quoted, suggestion
from kfstream.logs.log import Messages
from kfstream.logs.settings import LogSettings
from kfstream.mapping.logs import MappedLogs
from kfstream.mapping.messages import MessageReadings, Operation
from kfstream.mapping.readings import Readings
from kfstream.mapping.slots import Slots
from kfstream.model.spec import ModelSpec
from kfstream.stamps import NS

_log = logging.getLogger("kfstream.publish")
_MEASUREMENTS_A_SEND = 200
# A longer wait either way is taken for a wild stamp or a new clock, and is not made.
_LONGEST_WAIT_S = 3600


class _Item(NamedTuple):
    stamp: int
    id: str
    content: dict[str, Any] | Operation | None  # None where the log has no more for now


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
        spec, default = ModelSpec.model_validate(models[name]), to or (name if len(models) == 1 else None)
        try:
            logs = MappedLogs(spec, paths, settings, progress, live=is_pipe)
        except LogError as error:
            raise (
                error if default else LogError(f"{error}. That is for {name}, but {_undecided(models)}")
            ) from None
        with logs:
            if default is None and not all(isinstance(log, Messages) for log in logs.logs):
                raise _undecided(models)
            sender = _Sender(client, models, default, float(not is_pipe) if speed is None else speed)
            items = [
                _from_messages(each) if isinstance(each, MessageReadings) else _from_table(each, logs.slots)
                for each in logs.passes()
            ]
            try:
                with suppress(KeyboardInterrupt):
                    for item in heapq.merge(*items, key=lambda item: item.stamp):
                        sender.take(item)
            finally:
                outcomes = sender.finish()
                counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
                skipped = f"; {logs.reading.skipped} bad row(s) were skipped" * bool(logs.reading.skipped)
                _log.info("sent %d measurement(s): %s%s", outcomes.total(), counts or "none", skipped)


def _undecided(models: dict[str, Any]) -> LogError:
    return LogError(
        f"the service has the models {', '.join(models)}; choose with --to MODEL or --to MODEL/KEY"
    )


class _Sender:
    def __init__(self, client: Client, models: dict[str, Any], default: str | None, speed: float) -> None:
        self._client, self._models, self._default, self._speed = client, models, default, speed
        self._gathered: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
        self._newest: int | None = None
        self._due = time.monotonic()

    def take(self, item: _Item) -> None:
        if item.content is None:
            self._send()
            return
        id = self._full_id(item.id)
        if isinstance(item.content, Operation):
            self._send()
            op, params, initial = item.content
            start = {} if op == "delete" else {"params": params, "initial": initial}
            getattr(self._client, op)(id, **start)
            return
        if self._speed:
            self._wait_for(item.stamp)
        self._gathered[id].append(item.content)
        if len(self._gathered[id]) >= _MEASUREMENTS_A_SEND:
            self._client.enqueue(id, self._gathered.pop(id))

    def finish(self) -> Counter[str]:
        self._send()
        return self._client.flush()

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


def _from_messages(passing: MessageReadings) -> Iterator[_Item]:
    stamp = -(2**63)
    for run in passing:
        for number, id, item in run:
            try:
                stamp = stamp if isinstance(item, Operation) else item.stamp()
            except ValueError as error:
                passing.reject(number, error)
            else:
                yield _Item(
                    stamp, id, item if isinstance(item, Operation) else item.model_dump(exclude_none=True)
                )
        yield _Item(stamp, "", None)


def _from_table(passing: Iterable[Readings], slots: Slots) -> Iterator[_Item]:
    for readings in passing:
        ids = readings.ids
        values = {slot: column.tolist() for slot, column in readings.values.items()}
        variances = {slot: column.tolist() for slot, column in readings.variances.items()}
        truth = {state: column.tolist() for state, column in readings.truth.items()}
        in_order = sorted(values, key=lambda slot: slot.sensor)
        for row, stamp in enumerate(readings.stamps.tolist()):
            shared = {"t_ns": stamp} | _present(
                "truth", {state: column[row] for state, column in truth.items()}
            )
            inputs = _present("u", {slot.full_name: values[slot][row] for slot in in_order if slot.is_input})
            measurements = []
            for sensor, own in groupby(
                (slot for slot in in_order if not slot.is_input), lambda slot: slot.sensor
            ):
                if z := _present("z", {slot.short_names[0]: values[slot][row] for slot in own}):
                    noise = _noise(slots, sensor, variances, row) if variances else {}
                    measurements.append(shared | {"sensor": slots.sensors[sensor]} | z | noise)
            measurements = measurements or [shared]
            measurements[0] |= inputs
            yield from (_Item(stamp, ids.names[ids.codes[row]] if ids else "", each) for each in measurements)
        yield _Item(stamp, "", None)


def _present(field: str, values: dict[str, float]) -> dict[str, Any]:
    known = {name: value for name, value in values.items() if not math.isnan(value)}
    return {field: known} if known else {}


def _noise(slots: Slots, sensor: int, variances: dict[Any, list[float]], row: int) -> dict[str, Any]:
    given = [variances[slot][row] if slot in variances else math.nan for slot in slots.of_sensor(sensor)]
    return (
        {} if all(map(math.isnan, given)) else {"R": [None if math.isnan(each) else each for each in given]}
    )
