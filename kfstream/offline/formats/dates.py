"""Dates and times of day, as people spell them, in nanoseconds since 1970."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from kfstream.errors import LogError, quoted
from kfstream.stamps import MAX_STAMP_S, NS

_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,]))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>z|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?|utc|gmt)?$",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T_](\d\d)(\d\d)(\d\d)(.*)")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
_EPOCH, _DAY = date(1970, 1, 1), 86400


class AmbiguousDateError(Exception):
    """A date can be read in two ways. So can the other rows, so skipping this one would not help."""


def _split(text: str) -> tuple[str, re.Match[str] | None]:
    text = _COMPACT.sub(r"\1-\2-\3T\4:\5:\6\7", text.strip())
    clock = _CLOCK.search(text)
    return _WEEKDAY.sub("", text[: clock.start()].rstrip(" T_,") if clock else text), clock


def lacks_seconds(text: str) -> bool:
    clock = _split(text)[1]
    return clock is not None and clock["second"] is None


class Dates:
    """Parses the dates of one log. Raises ValueError for text that is no date, and AmbiguousDateError."""

    def __init__(self, order: str | None, zone: str | None) -> None:
        self.order = order
        try:
            self.zone: tzinfo | None = ZoneInfo(zone) if zone else None
        except (KeyError, ValueError, OSError):
            raise LogError(
                f"--time-zone: {quoted(str(zone))} is not known; use a name such as UTC or Europe/Paris"
            ) from None
        self.has_zones: bool | None = None
        self._days: dict[str, int] = {}
        self._last_of_day, self._midnights, self._last = 0, 0, 0

    def learn_order(self, texts: Iterable[str]) -> None:
        """Learn the order of day and month from dates that can be read only one way."""
        if self.order is None:
            found = [
                match
                for text in texts
                if (match := _NUMERIC.fullmatch(_split(text)[0])) and len(match[4]) == 4
            ]
            orders = {"dmy" if int(m[1]) > 12 else "mdy" for m in found if max(int(m[1]), int(m[3])) > 12}
            self.order = orders.pop() if len(orders) == 1 else None

    def stamp(self, text: str) -> int:
        day_text, clock = _split(text)
        seconds = nanoseconds = 0
        if clock:
            hour, minute, second = int(clock["hour"]), int(clock["minute"]), int(clock["second"] or 0)
            if clock["half"]:
                hour = hour % 12 + 12 * (clock["half"][0] in "pP") if 1 <= hour <= 12 else 99
            if minute > 59 or second > 60 or (hour > 24 and (day_text or clock["half"])):
                raise ValueError
            seconds = 3600 * hour + 60 * minute + second
            nanoseconds = (int((clock["fraction"] or "").ljust(10, "0")[:10]) + 5) // 10
        if not day_text:
            return self._time_of_day(text, clock, seconds) * NS + nanoseconds
        if day_text not in self._days:
            self._days[day_text] = (self._date(day_text) - _EPOCH).days
        seconds += self._days[day_text] * _DAY
        self._last = seconds = seconds - self._offset(text, clock, seconds)
        if abs(seconds) >= MAX_STAMP_S:
            raise ValueError
        return seconds * NS + nanoseconds

    def _time_of_day(self, text: str, clock: re.Match[str] | None, seconds: int) -> int:
        if clock is None:
            raise ValueError
        if clock["second"] is None and not clock["half"]:
            raise AmbiguousDateError(
                f"{quoted(text)} could be hours or minutes; write H:MM:SS, or give --every"
            )
        self._midnights += self._last_of_day - seconds > _DAY / 2
        self._last_of_day = seconds
        return seconds + self._midnights * _DAY

    def _offset(self, text: str, clock: re.Match[str] | None, local: int) -> int:
        has_zone = bool(clock and clock["zone"])
        if clock and self.zone is None and self.has_zones not in (None, has_zone):
            raise AmbiguousDateError(
                f"{quoted(text)}: some times have a zone and some have none; give --time-zone"
            )
        self.has_zones = has_zone if clock else self.has_zones
        if clock and has_zone:
            size = 3600 * int(clock["hours"] or 0) + 60 * int(clock["minutes"] or 0)
            return -size if clock["sign"] == "-" else size
        naive = datetime(1970, 1, 1) + timedelta(seconds=local)
        first, second = (
            int(
                (naive.replace(tzinfo=self.zone or UTC, fold=fold).utcoffset() or timedelta()).total_seconds()
            )
            for fold in (0, 1)
        )
        # An hour that comes twice: the second time is the one that keeps the log in order.
        return second if second < first and local - first < self._last else first

    def _date(self, text: str) -> date:
        if match := _NUMERIC.fullmatch(text):
            a, b, c = (int(match[group]) for group in (1, 3, 4))
            order = (
                "ymd"
                if len(match[1]) == 4
                else self.order or ("dmy" if match[2] == "." or (a == b and c > 99) else None)
            )
            if order is None:
                raise AmbiguousDateError(
                    f"the date {quoted(text)} can be read in more than one way; give --date-order dmy, mdy or ymd"
                )
            year, month, day = {"ymd": (a, b, c), "dmy": (c, b, a), "mdy": (c, a, b)}[order]
        else:
            words = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
            numbers = [word for word in words if word.isdecimal()]
            months = [
                i
                for word in words
                if len(word) > 2
                for i, name in enumerate(_MONTHS, 1)
                if name.startswith(word)
            ]
            if len(words) != 3 or len(numbers) != 2 or len(months) != 1:
                raise ValueError
            is_year_first = len(numbers[0]) == 4 or (self.order == "ymd" and len(numbers[1]) < 4)
            month, (day, year) = months[0], map(int, numbers[::-1] if is_year_first else numbers)
        with suppress(OverflowError):
            return date(year if year > 99 else year + (1900 if year >= 69 else 2000), month, day)
        raise ValueError
