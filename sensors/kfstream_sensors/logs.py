"""A fleet's run as a log that `kfstream replay` reads."""

import csv
import itertools
import json
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from kfstream.errors import LogError, quoted
from kfstream.stamps import format_seconds
from kfstream_sensors.fleet import Arrival, Fleet
from kfstream_sensors.stop import Stop

log = logging.getLogger("kfstream.sim")


def write_log(fleet: Fleet, path: Path, stop: Stop) -> None:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".jsonl"):
        raise LogError(f"cannot tell a format from {quoted(path.name)}: end the name with .csv or .jsonl")
    if suffix == ".csv" and fleet.link.duplicates:
        raise LogError("a table has no counter, so duplicates would pass for new readings: write .jsonl")
    arrivals = itertools.takewhile(lambda _: not stop.requested, fleet.arrivals())
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            if suffix == ".csv":
                _write_table(fleet, arrivals, file)
            else:
                _write_lines(arrivals, file)
    except OSError as error:
        raise LogError(f"cannot write {path}: {error.strerror}") from error
    log.info("stopped early: %s holds the run so far" if stop.requested else "wrote %s", path)


def _write_lines(arrivals: Iterable[Arrival], file: TextIO) -> None:
    for _, id, sample in arrivals:
        file.write(json.dumps({"id": id, **sample.message()}) + "\n")


def _write_table(fleet: Fleet, arrivals: Iterable[Arrival], file: TextIO) -> None:
    system = fleet.system
    columns = ["t", *(["id"] if fleet.size > 1 else []), *system.sensors, *system.inputs]
    columns += [f"{state}_true" for state in system.states]
    table = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    # Readings of one instant share a row if they arrive together.
    for (id, t_ns), together in itertools.groupby(arrivals, lambda each: (each.id, each.sample.t_ns)):
        samples = [arrival.sample for arrival in together]
        table.writerow(
            {
                "t": format_seconds(t_ns),
                "id": id,
                **{sample.sensor: sample.z for sample in samples if sample.sensor},
                **samples[0].u,
                **{f"{state}_true": value for state, value in samples[0].truth.items()},
            }
        )
