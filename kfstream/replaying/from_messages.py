"""Measurements with the wire's keys as rows."""

from collections.abc import Iterator

import numpy as np

from kfstream.mapping.messages import MessageReadings, Operation
from kfstream.replaying.fleet import Fleet
from kfstream.replaying.source import Batch


def message_batches(passing: MessageReadings, fleet: Fleet, first_tag: int) -> Iterator[Batch]:
    writer, states = fleet.engine.writer, fleet.engine.model.spec.states
    for run in passing:
        image, truths = bytearray(), []
        for number, id, item in run:
            try:
                if isinstance(item, Operation):
                    fleet.operate(id, item)
                    continue
                timeline = fleet.address_of(id)
                row = writer.measurement(timeline, first_tag + number, item)[0]
            except ValueError as error:
                passing.reject(number, error)
            else:
                truths += [(len(image) // len(row), item.truth)] if item.truth else []
                image += row
        rows = np.frombuffer(image, writer.dtype)
        if truths:
            places, maps = zip(*truths, strict=True)
            columns = {state: np.array([each.get(state) for each in maps], float) for state in states}
            # The rows' stamps have their sensors' offsets.
            fleet.truth.add(rows["timeline"][list(places)], rows["stamp"][list(places)], columns)
        yield Batch.of(rows)
