"""The text of a small file, in whatever encoding it was saved."""

import codecs
from pathlib import Path

from kfstream.errors import ModelError
from kfstream.limits import DEFAULT_LIMITS, Limits


def marked_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, where a file's first bytes show it."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "UTF-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "UTF-16"
    if start[:2].count(0) == 1:
        return "UTF-16-BE" if start[0] == 0 else "UTF-16-LE"
    return None


def read_model_text(path: Path, limits: Limits = DEFAULT_LIMITS) -> str:
    """The text, with any bytes that are not UTF-8 kept as surrogates: they do no harm in a comment."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.model_bytes + 1)
    except OSError as error:
        raise ModelError(f"{path}: {error.strerror}") from None
    if len(data) > limits.model_bytes:
        raise ModelError(f"{path}: is larger than the limit of {limits.model_bytes} bytes for a model")
    try:
        text = data.decode(marked_encoding(data) or "utf-8-sig", "surrogateescape")
    except UnicodeDecodeError:
        raise ModelError(f"{path}: is not text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
