"""Output files that appear whole or not at all."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from kfstream.errors import LogError

STANDARD_OUTPUT = Path("-")


def refuse_overwriting(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    for index, output in enumerate(outputs):
        if output != STANDARD_OUTPUT and any(_same_file(output, path) for path in inputs):
            raise LogError(f"{output}: is an input of this run; write the output to another file")
        if any(_same_file(output, other) for other in outputs[:index]):
            name = "standard output" if output == STANDARD_OUTPUT else output
            raise LogError(f"{name}: two outputs cannot share it; give each a file of its own")


def _same_file(a: Path, b: Path) -> bool:
    if _is_stream(a) or _is_stream(b):
        return a == b == STANDARD_OUTPUT
    try:
        return a.samefile(b)
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


def _is_stream(path: Path) -> bool:
    """Whether it is a pipe or a device, which can be written to but must not be replaced."""
    if path == STANDARD_OUTPUT or str(path).startswith(("/dev/std", "/dev/fd/")):
        return True
    return os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def whole_file(path: Path, rewindable: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended without an error."""
    try:
        if rewindable and _is_stream(path):
            with tempfile.TemporaryFile() as draft:
                yield draft
                draft.seek(0)
                with whole_file(path) as stream:
                    shutil.copyfileobj(draft, stream)
        elif path == STANDARD_OUTPUT:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif _is_stream(path):
            with path.open("ab") as stream:
                yield stream
        else:
            with _replacement(Path(os.path.realpath(path))) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise LogError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def _replacement(target: Path) -> Iterator[BinaryIO]:
    if target.exists():
        target.open("ab").close()  # a rename would ignore that the file is read-only
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
