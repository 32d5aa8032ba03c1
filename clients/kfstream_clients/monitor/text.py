"""Numbers and other people's text, for a terminal."""

from kfstream import Estimate
from kfstream_clients.watch.history import known
from kfstream_clients.watch.shape import ModelShape


def visible(text: str) -> str:
    """With escapes, and whatever else would not print, spelt out."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def spoken(word: str) -> str:
    return word.replace("_", " ")


def ago(seconds: float) -> str:
    if seconds < 2:
        return "now"
    return f"{seconds:.0f} s" if seconds < 1000 else f"{seconds / 60:.0f} min"


def state_text(estimate: Estimate, shape: ModelShape | None, most: int) -> str:
    names = shape.states if shape else [f"x{index}" for index in range(len(estimate.x))]
    states = zip(names[:most], estimate.x, known(estimate), strict=False)
    return "  ".join(f"{name}={value:.4g}" if is_known else f"{name}=?" for name, value, is_known in states)
