"""A file's bytes as text, however an editor or a spreadsheet saved it."""

import codecs
import logging
from pathlib import Path

from kfstream.errors import LogError

_log = logging.getLogger(__name__)
_NOT_TEXT = {
    b"\x1f\x8b": "is compressed with gzip: unpack it first",
    b"PK\x03\x04": "is a workbook or a zip archive: save it as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook: save it as CSV",
}


def read_text(path: Path) -> str:
    """The text, without a byte-order mark and with LF line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise LogError(f"{path}: {error.strerror}") from None
    for magic, problem in _NOT_TEXT.items():
        if data.startswith(magic):
            raise LogError(f"{path}: {problem}")
    encoding = _encoding(data)
    try:
        text, garbled = data.decode(encoding), False
    except UnicodeDecodeError:
        # A code page keeps digits and ASCII names as they are, so such a log is usually still of use.
        text, garbled = data.decode(encoding, "replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise LogError(
            f"{path}, line {_line_of(text, chr(0))}: has a zero byte; replay reads CSV and JSON Lines, as text"
        )
    if garbled:
        line = _line_of(text, "\ufffd")
        _log.warning("%s, line %d: has bytes that are not %s; save the file as UTF-8", path, line, encoding)
    return text


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "UTF-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "UTF-16"
    if data[:2].count(0) == 1:
        return "UTF-16-BE" if data[0] == 0 else "UTF-16-LE"
    return "UTF-8"


def _line_of(text: str, character: str) -> int:
    return text.count("\n", 0, text.index(character)) + 1
