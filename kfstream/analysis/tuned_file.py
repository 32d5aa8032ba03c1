"""A model's file with learnt values in it, and its comments and layout as they were."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomlkit

from kfstream.analysis.unknowns import Place, put
from kfstream.model.compiled import CompiledModel
from kfstream.model.text import read_model_text


def tuned_text(
    model: CompiledModel, path: Path, folder: Path | None, changes: Iterable[tuple[Place, float | str]]
) -> str:
    """For a file in `folder`. A table's points replace its `file` if they change, or if it would not be found."""
    document: Any = tomlkit.parse(read_model_text(path))
    changes = list(changes)
    learnt = {place[1] for place, _ in changes if place[0] == "tables"}
    stays = folder is not None and folder.resolve() == path.parent.resolve()
    for name, points in model.source.get("tables", {}).items():
        table = document["tables"][name]
        if "file" in table and (name in learnt or not (stays or Path(table["file"]).expanduser().is_absolute())):
            comment = table["file"].trivia.comment.lstrip("# ")
            del table["file"]
            for key, numbers in points.items():
                table[key] = tomlkit.item(numbers).multiline(isinstance(numbers[0], list))
            if comment:
                table["x"].comment(comment)
    for place, value in changes:
        put(document, place, value)
    return tomlkit.dumps(document)
