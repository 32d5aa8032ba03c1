"""A text file as blocks of whole lines, whatever its encoding and line ends, and even if it is cut off."""

import codecs
import gzip
import io
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from kfstream.errors import LogError, quoted
from kfstream.model.text import marked_encoding
from kfstream.offline.formats.log import ReadContext

STANDARD_INPUT = Path("-")
_BLOCK_BYTES = 1 << 20
_LONGEST_LINE = 16 << 20
_NOT_TEXT = {
    b"PK\x03\x04": "is a workbook or a zip archive: save it as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook: save it as CSV",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd: unpack it first",
    b"\xfd7zXZ": "is compressed with xz: unpack it first",
}
_FALLBACK = "kfstream-cp1252"


class TextBlock(NamedTuple):
    first_line: int
    text: str  # with LF line ends; only the file's last line can lack one


def as_file(path: Path, context: ReadContext) -> Path:
    """A pipe is copied to a file, since a log may have to be read twice."""
    if path != STANDARD_INPUT and (not path.exists() or path.is_file() or path.is_dir()):
        return path
    copy = Path(context.files.enter_context(tempfile.TemporaryDirectory()), "log")
    try:
        with copy.open("wb") as target, _opened(path) as source:
            shutil.copyfileobj(source, target)
    except OSError as error:
        raise LogError(f"cannot copy {path} to a temporary file: {error.strerror}") from None
    return copy


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if path == STANDARD_INPUT:
        yield sys.stdin.buffer
    else:
        with path.open("rb") as file:
            yield file


class TextFile:
    def __init__(self, path: Path, name: str, context: ReadContext) -> None:
        self.name, self._path, self._context = name, path, context
        self._is_pipe = path == STANDARD_INPUT or not path.is_file()
        self._rest = self._read()
        self._seen: list[TextBlock] = []
        # Enough to tell the format and find a header; from a pipe, no more than must be waited for.
        while self._needs_more() and (block := next(self._rest, None)):
            self._seen.append(block)
        self.start = "".join(block.text for block in self._seen)
        if not self._is_pipe:
            self._rest.close()

    def _needs_more(self) -> bool:
        start = "".join(block.text for block in self._seen).strip()
        if not self._is_pipe:
            return start.count("\n") < 200 and len(start) < 4 * _BLOCK_BYTES
        lines = [line for line in start.splitlines() if not line.startswith("#")]
        return not (
            start.startswith("{") or (lines and lines[-1].lstrip("+-. ")[:1].isdigit()) or len(lines) > 5
        )

    def blocks(self) -> Iterator[TextBlock]:
        return chain(self._seen, self._rest) if self._is_pipe else self._read()

    def _bytes(self) -> Iterator[bytes]:
        try:
            with _opened(self._path) as file:
                size = 0 if self._is_pipe else os.fstat(file.fileno()).st_size
                stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
                gathered = bytearray()
                enough = 4 if self._is_pipe else _BLOCK_BYTES  # 4 bytes show the encoding
                try:
                    while piece := stream.read1(_BLOCK_BYTES):
                        gathered += piece
                        if len(gathered) >= enough:
                            yield bytes(gathered)
                            gathered, enough = bytearray(), 1 if self._is_pipe else enough
                            if size:
                                self._context.progress(self.name, file.tell() / size)
                except EOFError:
                    self._context.warn(f"{self.name}: is cut off; it is read up to its last whole line")
                    yield bytes(gathered)
                    raise
                yield bytes(gathered)
        except (gzip.BadGzipFile, zlib.error):
            raise LogError(f"{self.name}: its gzip compression is damaged") from None
        except OSError as error:
            raise LogError(f"{self.name}: {error.strerror}") from None

    def _read(self) -> Any:
        line, unfinished, decoder = 1, "", None
        try:
            for data in chain(self._bytes(), [b""]):
                decoder = decoder or self._decoder(data)
                text = unfinished + self._decoded(decoder, data, line)
                end = text.rfind("\n") + 1
                text, unfinished = text[:end], text[end:]
                if len(unfinished) > _LONGEST_LINE:
                    raise LogError(
                        f"{self.name}, line {line}: is longer than the limit of {_LONGEST_LINE} characters"
                    )
                if text:
                    yield self._checked(TextBlock(line, text))
                    line += text.count("\n")
        except EOFError:
            return
        if "\0" in unfinished and line > 1:  # a power cut can leave zeros at the end of a file
            self._context.warn(f"{self.name}, line {line}: is cut off; the log is read up to the line before")
        elif last := unfinished.rstrip("\x1a"):
            yield self._checked(TextBlock(line, last))

    def _checked(self, block: TextBlock) -> TextBlock:
        if "\0" in block.text and not self._context.settings.skip_bad:
            line = block.first_line + block.text.count("\n", 0, block.text.index("\0"))
            raise LogError(
                f"{self.name}, line {line}: has a zero byte, so it is not text, nor another format of log"
            )
        # Files that were joined end to end have a byte-order mark at each seam.
        return block._replace(text=block.text.replace("\ufeff", "")) if not block.text.isascii() else block

    def _decoded(self, decoder: io.IncrementalNewlineDecoder, data: bytes, line: int) -> str:
        _fallbacks.clear()
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError as error:
            raise LogError(
                f"{self.name}, after line {line}: is not {getattr(error, 'encoding', 'text')}; see --encoding"
            ) from None
        if _fallbacks:
            self._context.warn(
                f"{self.name}: is not UTF-8, and is read as Windows-1252; --encoding names another"
            )
        return text

    def _decoder(self, start: bytes) -> io.IncrementalNewlineDecoder:
        for magic, problem in _NOT_TEXT.items():
            if start.startswith(magic):
                raise LogError(f"{self.name}: {problem}")
        encoding = self._context.settings.encoding or marked_encoding(start)
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise LogError(f"--encoding: {quoted(str(encoding))} is not known") from None
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("strict" if encoding else _FALLBACK)
        return io.IncrementalNewlineDecoder(decoder, translate=True)


_fallbacks: set[bool] = set()


def _as_code_page(error: Any) -> tuple[str, int]:
    """A code page keeps digits and ASCII names as they are, so the choice matters only to ids."""
    _fallbacks.add(True)
    stray = error.object[error.start : error.start + 1]
    return stray.decode("cp1252", "ignore") or stray.decode("latin-1"), error.start + 1


codecs.register_error(_FALLBACK, _as_code_page)
