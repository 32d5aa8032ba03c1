"""When each sensor of a log has its readings, kept as a sample of bounded size."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

_SAMPLE = 512
# A stamp this many times the width of the middle 80% away from it is wild, and no part of the span.
_WILD_WIDTHS = 10


class SensorTimes:
    """The times of one sensor in one log, with the sensor's offset added."""

    def __init__(self) -> None:
        self.readings = 0
        self.values = 0  # a reading has one for each channel that is present
        self._stamps = self._intervals = np.empty(0, np.int64)

    def add(self, stamps: NDArray[np.int64], ids: NDArray[np.int64] | None, values: int, offset: int) -> None:
        """`ids` tells the members of a fleet apart."""
        if not len(stamps):
            return
        self.readings += len(stamps)
        self.values += values
        if len(self._intervals) < _SAMPLE:
            self._add_intervals(stamps, ids, offset)
        self._stamps = _thinned(np.sort(np.append(self._stamps, _thinned(stamps) + offset)))

    def _add_intervals(self, stamps: NDArray[np.int64], ids: NDArray[np.int64] | None, offset: int) -> None:
        if ids is None:  # a pipe brings one row at a time
            steps = np.diff(np.append(self._stamps[-1:] - offset, stamps[:_SAMPLE]))
        else:
            order = np.argsort(ids, kind="stable")[:_SAMPLE]
            steps = np.diff(stamps[order])[np.diff(ids[order]) == 0]
        self._intervals = np.append(self._intervals, np.abs(steps[steps != 0]))

    @property
    def interval(self) -> int | None:
        """The usual time from one reading to the next."""
        count = len(self._intervals)
        return int(np.sort(self._intervals)[(count - 1) // 2]) if count else None

    @property
    def span(self) -> tuple[int, int]:
        stamps = self._stamps.tolist()
        low, high = stamps[len(stamps) // 10], stamps[-1 - len(stamps) // 10]
        reach = _WILD_WIDTHS * (high - low)
        usual = [stamp for stamp in stamps if low - reach <= stamp <= high + reach]
        return usual[0], usual[-1]


def _thinned(stamps: NDArray[np.int64]) -> NDArray[np.int64]:
    """The first two and the last two stay, so a wild stamp does not hide the true end."""
    if len(stamps) <= _SAMPLE:
        return stamps
    return np.concatenate([stamps[:2], stamps[2 : -2 : 2 * len(stamps) // _SAMPLE], stamps[-2:]])


class Timing:
    """The times seen in one pass over the logs. Rows with no reading are kept under the sensor None."""

    def __init__(self) -> None:
        self.of: defaultdict[tuple[str, str | None], SensorTimes] = defaultdict(
            SensorTimes
        )  # by log and sensor
