"""Numbers and other people's text, for a terminal."""

import math

from kfstream import Estimate
from kfstream_clients.watch.history import values_of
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
    outputs, values = list(estimate.outputs or ()), values_of(estimate)[0].tolist()
    # The outputs come first, since they are what the model's author wants to see.
    named = [*zip(outputs, values[len(estimate.x) :], strict=True), *zip(names, values, strict=False)]
    words = [f"{name}=?" if math.isnan(value) else f"{name}={value:.4g}" for name, value in named[:most]]
    if modes := estimate.modes:
        likeliest = max(modes, key=modes.__getitem__)
        words.append(f"{likeliest}={modes[likeliest]:.0%}")
    return "  ".join(words)
