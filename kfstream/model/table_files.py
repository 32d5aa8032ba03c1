"""A table's `file`, read into its points when a model is loaded. The service never opens a file for a model."""

import csv
import io
import math
import re
from pathlib import Path
from typing import Any

from kfstream.errors import ModelError, quoted
from kfstream.limits import DEFAULT_LIMITS, Limits
from kfstream.model.text import read_model_text

_FORMS = "two columns, x and its value; or the y points in the first row, then a row for each x"
# A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is no comment.
_COMMENT = re.compile(r'[ "]*#(?!N/A|[A-Z/0]+[!?]|#+"?[\t;|,])')


def with_tables_read(content: Any, folder: Path, limits: Limits = DEFAULT_LIMITS) -> Any:
    """The model with points in place of each `file`, which is looked for in `folder`."""
    tables = content.get("tables")
    if not isinstance(tables, dict):
        return content
    read = {}
    for name, table in tables.items():
        if isinstance(table, dict) and isinstance(table.get("file"), str):
            if len(table) > 1:
                raise ModelError(f"tables.{name}: has a file, so it takes no other key")
            path = folder / Path(table["file"]).expanduser()
            try:
                read[name] = _points(read_model_text(path, limits))
            except ModelError as error:
                raise ModelError(f"tables.{name}: {error}") from None
            except (ValueError, csv.Error) as error:
                raise ModelError(f"tables.{name}: {path}: {error}") from None
    return content | {"tables": tables | read}


def _number(cell: str, decimal_comma: bool) -> float | None:
    try:
        number = float(cell.replace("\u2212", "-").replace(",", "." if decimal_comma else ","))
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in cell else None


def _points(text: str) -> dict[str, Any]:
    lines = [line for line in text.splitlines() if line.strip(' \t,;"\u00a0') and not _COMMENT.match(line)]
    delimiter = next((each for each in "\t;|," if lines and each in lines[-1]), " ")
    cells = [
        [cell.strip() for cell in row]
        for row in csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    ]
    for words in cells:
        while words and not words[-1]:
            words.pop()
    body = "".join(cell for row in cells[1:] for cell in row if _number(cell, True) is not None)
    if "," in body and ("." in body or delimiter == ","):
        raise ValueError(
            "a comma in a number could be a decimal mark or group thousands; write numbers as 1234.5"
        )
    rows = [[_number(cell, True) for cell in row] for row in cells]
    width = len(rows[-1]) if rows else 0
    # Titles and names have no numbers. Above a grid, the last such line has the y points.
    first = next((i for i, row in enumerate(rows) if any(each is not None for each in row)), len(rows))
    y = rows[first][1:] if width > 2 and first < len(rows) else None
    if width < 2 or (y is not None and (None in y or rows[first][0] is not None)):
        raise ValueError(f"should have {_FORMS}, with no number in the corner")
    first += y is not None
    for row, words in zip(rows[first:], cells[first:], strict=True):
        if None in row or len(row) != width:
            raise ValueError(f"the row {quoted(delimiter.join(words))} should have {width} numbers: {_FORMS}")
    rows = rows[first:]
    if len(rows) > 1 and (rows[0][0] or 0) > (rows[-1][0] or 0):  # as a discharge curve is often recorded
        rows.reverse()
    x = [row[0] for row in rows]
    return (
        {"x": x, "values": [row[1] for row in rows]}
        if y is None
        else {"x": x, "y": y, "values": [row[1:] for row in rows]}
    )
