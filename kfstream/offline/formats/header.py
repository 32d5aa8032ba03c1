"""Finding a delimited table's header and separator among titles, comments and units."""

import csv
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

COMMENT = r"^\s*(#|//|%)"
CELL_ERROR = r"^\s*#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"  # a spreadsheet's error value, not a comment
SPACES = " "  # stands for any run of white space
TIME_NAMES = (
    "t",
    "time",
    "timestamp",
    "t_ns",
    "time_stamp",
    "datetime",
    "date_time",
    "date",
    "stamp",
    "ts",
    "epoch",
)
TIME_NAMES_WITH_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns", "seconds": "s"}
_UNIT_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us \u03bcs usec micros microseconds",
    "ns": "ns nsec nanos nanoseconds",
    "min": "min mins minutes",
    "h": "h hr hours",
    "d": "d days",
}
TIME_UNITS = {spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()}
# In a tie the earlier wins: a comma is the likeliest to be part of a name.
_DELIMITERS = "\t;,|"
_VALUE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,:/ eETZ+-]*")
_MOST_LINES = 200


@dataclass(frozen=True)
class Header:
    delimiter: str
    names: list[str] | None
    first_data_line: int
    text: str = ""


def is_a_comment(line: str) -> bool:
    return bool(re.match(COMMENT, line)) and not re.match(CELL_ERROR, line)


def split_unit(header: str) -> tuple[str, str | None]:
    """`speed (km/h)` as its name and its unit."""
    match = re.fullmatch(r"(.*?\S)\s*(?:\((.*)\)|\[(.*)\]| in (\S+))", header.strip())
    return (match[1], (match[2] or match[3] or match[4] or "").strip() or None) if match else (header, None)


def folded(name: str) -> str:
    """Normalised for comparison: letter case is ignored, and a space equals an underscore."""
    visible = "".join(c for c in unicodedata.normalize("NFKC", name) if unicodedata.category(c) != "Cf")
    return re.sub(r"[\s_-]+", "_", visible.strip().casefold())


def time_name(header: str) -> tuple[bool, str | None]:
    """Whether it is a usual name for the time, and the unit that it states."""
    name, unit = split_unit(header)
    name, unit = folded(name), TIME_UNITS.get(folded(unit or ""))
    stem, _, ending = name.rpartition("_")
    if ending in TIME_UNITS and stem:
        return stem in TIME_NAMES, unit or TIME_UNITS[ending]
    is_usual = name in TIME_NAMES or name in TIME_NAMES_WITH_UNITS or (ending == "utc" and stem in TIME_NAMES)
    return is_usual, unit or TIME_NAMES_WITH_UNITS.get(name)


def delimiter_of(line: str) -> str:
    unquoted = re.sub(r"\([^()]*\)|\[[^][]*\]", "", "".join(line.split('"')[::2]))
    if re.search(r"\d,\d", unquoted) and (others := [each for each in "\t;|" if each in unquoted]):
        return others[0]  # the commas are decimal
    best = max(_DELIMITERS, key=unquoted.count)
    return best if best in unquoted else SPACES


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [
            cell.strip('"')
            for cell in re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*\([^()]*\)|\s*\[[^][]*\])?|\S+', line)
        ]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return []


def _logical_lines(start: str) -> list[tuple[int, int, str]]:
    """Each row with its first and last line number: a quoted name may span lines."""
    lines, found, index = start.split("\n", _MOST_LINES)[:_MOST_LINES], [], 0
    while index < len(lines):
        last = index
        if lines[index].count('"') % 2 and not is_a_comment(lines[index]):
            last = next(
                (i for i in range(index + 1, min(index + 4, len(lines))) if lines[i].count('"') % 2), index
            )
        if (text := " ".join(lines[index : last + 1])).strip(" " + _DELIMITERS):
            found.append((index + 1, last + 1, text))
        index = last + 1
    return found


def find_header(start: str, wanted: Collection[str]) -> Header:
    """The line of names that has the most of the `wanted` or a time's; else the one above the first numbers."""
    lines, known = _logical_lines(start), set(map(folded, wanted))
    declared = next((text.strip('"')[4] for _, _, text in lines[:1] if re.match(r'"?sep=.', text)), None)
    lines = lines[1:] if declared else lines
    is_comment = [is_a_comment(text) for _, _, text in lines]
    texts = [
        re.sub(r"^\s*(#+|//|%+)", "", text) if comment else text
        for (_, _, text), comment in zip(lines, is_comment, strict=True)
    ]
    delimiters = [declared or delimiter_of(text) for text in texts]
    cells = [cells_of(text, delimiter) for text, delimiter in zip(texts, delimiters, strict=True)]
    has_values = [any(map(_VALUE.fullmatch, each)) for each in cells]
    rows = [index for index in range(len(lines)) if has_values[index] and not is_comment[index]]

    def rank(index: int) -> tuple[bool, int, bool, int]:
        below = next((row for row in rows if row > index), None)
        width = len(cells[index])
        fits = below is None or (
            width <= len(cells_of(texts[below], delimiters[index])) + 1
            and (width > 1 or len(cells[below]) == 1)
        )
        hits = sum(
            folded(cell) in known or folded(split_unit(cell)[0]) in known or time_name(cell)[0]
            for cell in cells[index]
        )
        if is_comment[index] and (
            below is None or width != len(cells[below]) or delimiters[index] != delimiters[below]
        ):
            return False, 0, False, 0
        return (
            fits and (hits > 0 or not is_comment[index]),
            hits,
            not is_comment[index],
            -abs((rows or [0])[0] - index) if not hits else -index,
        )

    # Numbers may be names too, as in `t,1,2`, but then a known name must be among them.
    candidates = [
        i
        for i in range(len(lines))
        if (not has_values[i] and i < (rows or [len(lines)])[0]) or rank(i)[1] > has_values[i] * (i > 0)
    ]
    best = max(candidates, key=rank, default=None)
    if best is None or (not rank(best)[0] and not rank(best)[1] and rows):
        return Header(delimiters[rows[0]], None, lines[rows[0]][0]) if rows else Header(",", [], 1)
    names, last_line, below = cells[best], lines[best][1], best + 1
    while names and not names[-1]:
        names.pop()
    if below < len(lines) and not has_values[below] and not is_comment[below] and below + 1 in rows:
        units = cells_of(texts[below], delimiters[best])
        if not any(re.search(r"\d\d", unit) for unit in units):
            plain = [unit.strip("()[]") for unit in units] + [""] * len(names)
            names = [
                f"{name} ({unit})" if unit not in ("", "-") else name
                for name, unit in zip(names, plain, strict=False)
            ]
            last_line = lines[below][1]
    return Header(delimiters[best], names, last_line + 1, lines[best][2])
