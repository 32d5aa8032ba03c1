"""Readings that look wrong without any model, and what it should cost to leave a reading out."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from kfstream.model.compiled import Floats
from kfstream.timeline.rows import Rows

Mask = NDArray[np.bool_]
_STUCK_AFTER = 20  # equal readings in a row, from a sensor that mostly changes
_WINDOW = 31
_FIRST_FEW = 5


def _by_sensor(rows: Rows) -> Iterator[NDArray[np.int64]]:
    """The places of the readings of each sensor of each id."""
    places = np.flatnonzero(np.isfinite(rows["z"]).any(axis=1))
    places = places[np.lexsort((rows["sensor"][places], rows["timeline"][places]))]
    starts = (np.diff(rows["sensor"][places]) != 0) | (np.diff(rows["timeline"][places]) != 0)
    yield from np.split(places, np.flatnonzero(starts) + 1) if len(places) else ()


def _by_channel(rows: Rows) -> Iterator[tuple[NDArray[np.int64], Floats]]:
    for places in _by_sensor(rows):
        for values in rows["z"][places].T:
            if (present := np.isfinite(values)).any():
                yield places[present], np.clip(values[present], -1e300, 1e300)


def usual_change(values: Floats) -> float:
    """From one reading to the next. A low quantile, since one wild reading spoils two changes."""
    changes = np.abs(np.diff(values))
    return float(np.quantile(changes[changes > 0], 0.2)) * 4 if changes.any() else 1.0


def stuck(rows: Rows) -> Mask:
    """Zero never counts as stuck, since many sensors read exactly that at rest."""
    mask = np.zeros(len(rows), bool)
    for places in _by_sensor(rows):
        readings = np.nan_to_num(rows["z"][places])
        runs = np.cumsum(np.append(True, (readings[1:] != readings[:-1]).any(axis=1))) - 1
        lengths = np.bincount(runs)
        short = lengths[lengths < _STUCK_AFTER]
        if len(short) >= _STUCK_AFTER and short.mean() < 1.5:
            mask[places] = (lengths[runs] >= _STUCK_AFTER) & readings.any(axis=1)
    return mask


def far_from_neighbours(rows: Rows) -> Mask:
    mask = np.zeros(len(rows), bool)
    for places, values in _by_channel(rows):
        limit, kept = 6 * usual_change(values), np.ones(len(values), bool)
        # A value that comes again and again, and by a jump, is an error code. It may outnumber the rest.
        distinct, counts = np.unique(values, return_counts=True)
        for code in distinct[counts >= max(10, len(values) / 20)]:
            edges = np.diff(values == code)
            if edges.any() and np.median(np.abs(np.diff(values))[edges]) > limit:
                kept &= values != code
        rest = values[kept]
        kept[kept] = (
            np.abs(rest - ndimage.median_filter(rest, min(_WINDOW, len(rest) or 1), mode="mirror")) <= limit
        )
        mask[places] |= ~kept
    return mask


def at_the_start(rows: Rows, mask: Mask) -> Mask:
    """The part of a mask that no gate can judge, as the filter knows too little yet."""
    early = np.zeros(len(rows), bool)
    for places in _by_sensor(rows):
        early[places] = mask[places] & (np.cumsum(~mask[places]) < _FIRST_FEW)
    return early


def log_likelihood_as_outliers(rows: Rows, mask: Mask) -> float:
    """The log-likelihood if these readings were uniform over their channel's span, to compare masks by."""
    total = 0.0
    for places, values in _by_channel(rows):
        distances = np.abs(values - np.median(values))
        span = max(float(np.median(distances)), usual_change(values))
        total -= float(np.log(8 * np.maximum(distances[mask[places]], span)).sum())
    for places in _by_sensor(rows):
        share = mask[places].mean()
        total -= len(places) * float(special.entr([share, 1 - share]).sum())
    return total
