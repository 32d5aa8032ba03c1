"""GPX: the points of all its tracks."""

from datetime import UTC

import gpxpy
import numpy as np

from kfstream.errors import LogError
from kfstream.offline.formats.log import ReadContext
from kfstream.offline.formats.memory import MemoryTable
from kfstream.offline.formats.text import TextFile

_FIELDS = {
    "latitude": "latitude",
    "longitude": "longitude",
    "elevation": "elevation",
    "speed": "speed",
    "course": "course",
    "hdop": "horizontal_dilution",
    "vdop": "vertical_dilution",
}


def read_gpx(text: TextFile, context: ReadContext) -> MemoryTable:
    try:
        document = gpxpy.parse("".join(block.text for block in text.blocks()).lstrip())
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise LogError(f"{text.name}: is not valid GPX ({str(error)[:100]})") from None
    points = [point for track in document.tracks for segment in track.segments for point in segment.points]
    if not points:
        raise LogError(f"{text.name}: has no track points")
    times = [
        point.time and (point.time.astimezone(UTC) if point.time.tzinfo else point.time).replace(tzinfo=None)
        for point in points
    ]
    columns = {"time": np.array(times, "datetime64[us]")}
    for name, attribute in _FIELDS.items():
        if not np.isnan(values := np.array([getattr(point, attribute) for point in points], float)).all():
            columns[name] = values
    table = MemoryTable(text.name, columns, context)
    table.format, table.counted_in = "GPX", "point (from 0)"
    return table
