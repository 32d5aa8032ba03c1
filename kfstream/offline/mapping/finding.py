"""Finding a table's columns by name."""

from collections.abc import Callable, Collection, Iterable, Sequence

from kfstream.errors import LogError, quoted
from kfstream.offline.formats.header import folded, split_unit, time_name
from kfstream.offline.formats.log import LogTable
from kfstream.offline.mapping.slots import listed

# Every exact match is made before any loose one, so a time `t` and a temperature `T` stay apart.
SPELLINGS: tuple[Callable[[str], str], ...] = (str, folded, lambda name: folded(split_unit(name)[0]))


def repeated(table: LogTable, columns: Sequence[int]) -> LogError:
    which = " and ".join(f"{index + 1} ({quoted(table.headers[index])})" for index in columns[:2])
    return LogError(f"{table.name}: columns {which} are duplicates by name; rename or remove one")


def find(table: LogTable, name: str, among: Iterable[int] | None = None) -> int | None:
    among = range(len(table.headers)) if among is None else among
    for spell in SPELLINGS:
        found = [index for index in among if spell(table.headers[index]) == spell(name)]
        if len(found) > 1:
            raise repeated(table, found)
        if found:
            return found[0]
    return None


def find_time(table: LogTable, free: Collection[int], taken: Collection[str] = ()) -> list[int]:
    """One column; or two, for a date and a time of day; or none, if the settings give the times."""
    settings, headers = table.context.settings, table.headers
    if settings.every is not None or (settings.time == "now" and find(table, "now") is None):
        return []
    if settings.time is not None and (chosen := find(table, settings.time)) is not None:
        return [chosen]
    if table.time is not None:
        return [table.time]
    found = [index for index in free if time_name(headers[index])[0] and headers[index] not in taken]
    if len(found) > 1:  # beside any other, a capital T is a temperature
        found = [index for index in found if split_unit(headers[index])[0] != "T"]
    names = [SPELLINGS[-1](headers[index]) for index in found]
    if sorted(names) == ["t", "t_ns"]:
        return [found[names.index("t_ns")]]
    if sorted(names) == ["date", "time"]:
        return [found[names.index("date")], found[names.index("time")]]
    if len(set(names)) < len(names):
        raise repeated(table, found)
    if len(found) > 1:
        raise LogError(
            f"{table.name}: the time could be any of {listed([headers[i] for i in found])}; choose with --time"
        )
    if not found:
        raise LogError(
            f"{table.name}: has no time column (t, time, timestamp). Its columns are {listed(headers) or 'not named'}. "
            "Name one with --time, or give the seconds between rows with --every"
        )
    return found
