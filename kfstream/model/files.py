"""Finding and reading model files. Nothing here compiles."""

import os
import tomllib
from pathlib import Path
from typing import Any

from kfstream.errors import ModelError, suggestion
from kfstream.limits import DEFAULT_LIMITS, Limits
from kfstream.model.table_files import with_tables_read
from kfstream.model.text import read_model_text

_BUNDLED = Path(__file__).with_name("bundled")
STARTER = Path(__file__).with_name("starter.toml")


def bundled_names() -> list[str]:
    return sorted(path.stem for path in _BUNDLED.glob("*.toml"))


def bundled_path(name: str) -> Path:
    return _BUNDLED / f"{name}.toml"


def find_model(name_or_path: str | os.PathLike[str]) -> Path:
    """A file that exists wins over a bundled model of the same name."""
    path = Path(name_or_path).expanduser()
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if str(name_or_path) in bundled_names():
        return bundled_path(str(name_or_path))
    if os.path.isdir(path):
        raise ModelError(f"{path}: is a folder, not a model file")
    if path.suffix or len(path.parts) > 1:
        raise ModelError(f"{path}: no such file")
    raise ModelError(f"{path}: no such file or bundled model; {suggestion(path.name, bundled_names())}")


def read_model_file(path: Path, limits: Limits = DEFAULT_LIMITS) -> dict[str, Any]:
    """The file's content, named after its stem unless it has a name, and with its tables' files read."""
    content: dict[str, Any] = with_tables_read(read_toml(path, limits), path.parent, limits)
    return {"name": path.stem} | content


def read_toml(path: Path, limits: Limits = DEFAULT_LIMITS) -> dict[str, Any]:
    text = read_model_text(path, limits)
    try:
        content = tomllib.loads(text)
    except ValueError as error:
        raise ModelError(f"{path}: is not valid TOML: {error}{_typing_hint(text)}") from None
    except RecursionError:
        raise ModelError(f"{path}: is nested too deeply") from None
    if _has_stray_bytes(content):
        raise ModelError(f"{path}: has a name or a value that is not UTF-8; save the file as UTF-8")
    return content


def _typing_hint(text: str) -> str:
    code = "".join(line.partition("#")[0] for line in text.splitlines())
    if set(code) & set("\u201c\u201d\u2018\u2019"):
        return '. It has curly quotes: use plain ones (")'
    if set(code) & set("\u00a0\u202f\u200b"):
        return ". It has no-break or invisible spaces: use plain ones"
    return ""


def _has_stray_bytes(content: Any) -> bool:
    pending = [content]
    while pending:
        value = pending.pop()
        if isinstance(value, dict):
            pending += [*value, *value.values()]
        elif isinstance(value, list):
            pending += value
        elif isinstance(value, str) and any("\udc80" <= character <= "\udcff" for character in value):
            return True
    return False
