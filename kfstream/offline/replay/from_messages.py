"""Measurements with the wire's keys as rows."""

from collections.abc import Iterator

import numpy as np

from kfstream.offline.mapping.messages import LoggedRequest, MessageReader
from kfstream.offline.replay.fleet import ReplayFleet
from kfstream.offline.replay.source import Batch


def message_batches(reader: MessageReader, fleet: ReplayFleet, first_tag: int) -> Iterator[Batch]:
    writer, names = fleet.engine.writer, fleet.truth.names
    for run in reader:
        image, truths = bytearray(), []
        for number, id, item in run:
            try:
                if isinstance(item, LoggedRequest):
                    fleet.apply(id, item)
                    continue
                timeline = fleet.address_of(id)
                row = writer.measurement(timeline, first_tag + number, item)[0]
            except ValueError as error:
                reader.reject(number, error)
            else:
                truths += [(len(image) // len(row), item.truth)] if item.truth else []
                image += row
        rows = np.frombuffer(image, writer.dtype)
        if truths:
            places, maps = zip(*truths, strict=True)
            columns = {name: np.array([each.get(name) for each in maps], float) for name in names}
            # The rows' stamps have their sensors' offsets.
            fleet.truth.add(rows["timeline"][list(places)], rows["stamp"][list(places)], columns)
        yield Batch.of(rows)
