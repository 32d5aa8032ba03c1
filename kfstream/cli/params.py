"""Values of a model's parameters, from the command line."""

from kfstream.cli.log_settings import read_pairs
from kfstream.errors import ModelError, quoted
from kfstream.stamps import read_duration


def read_params(flag: str, pairs: list[str]) -> dict[str, float]:
    params = {}
    for name, text in read_pairs(flag, "NAME=VALUE", pairs).items():
        try:
            params[name] = float(text) if text[-1].isdigit() or text[-1] == '.' else read_duration(text)
        except ValueError:
            raise ModelError(f"--{flag}: {name} should be a number or a duration, not {quoted(text)}") from None
    return params
