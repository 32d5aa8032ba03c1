"""The errors that a user can cause and cure. Each message names the cause."""

from collections.abc import Iterable
from difflib import get_close_matches


class KfstreamError(Exception):
    """Base of all our errors. `code` is the word that stands for it on the wire."""

    code = "error"


class ModelError(KfstreamError, ValueError):
    """A model cannot be read or makes no sense."""

    code = "bad_model"


class MeasurementError(KfstreamError, ValueError):
    """A measurement is malformed or does not fit its model."""

    code = "bad_message"


class LogError(KfstreamError, ValueError):
    """A log cannot be read or written."""

    code = "bad_log"


class ServiceError(KfstreamError):
    """The service refused a request, or could not start."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class NoServiceError(ServiceError, ConnectionError):
    """Nothing answered at the service's address in time."""


def quoted(text: str, most: int = 60) -> str:
    """Someone else's text, made short and printable for a message."""
    return repr(text if len(text) <= most else text[:most] + "...")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest known one, else the choices."""
    choices = list(known)
    if not choices:
        return "there are none"
    by_lower_case = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(word[:60].lower(), by_lower_case, n=1):
        return f"did you mean {quoted(by_lower_case[nearest[0]])}?"
    return "expected one of " + ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
