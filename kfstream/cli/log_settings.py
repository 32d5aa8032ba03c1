"""The flags that say how to read a log, for every command that reads one."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from kfstream.errors import LogError, quoted

# The type, the form and the meaning of each. All but the last two are keys of `LogSettings`.
_FLAGS: dict[str, tuple[Any, str, str]] = {
    "time": (str, "COLUMN", "The time column; `now` stamps rows as they come."),
    "time_unit": (str, "s|ms|us|ns|min|h|d", "The unit of the times, if their name or size does not say."),
    "date_order": (str, "dmy|mdy|ymd", "How to read a date such as 01/02/24."),
    "time_zone": (str, "ZONE", "Of dates that name none, such as Europe/Paris."),
    "every": (str, "DURATION", "The rows are this far apart, such as 0.5 or 10m: use no time column."),
    "map": (list[str], "SENSOR.CHANNEL=COLUMN", "Take a channel, an input or a parameter from this column."),
    "scale": (
        list[str],
        "CHANNEL=FACTOR",
        "Multiply by a number, or convert from a unit such as deg or km/h.",
    ),
    "accuracy": (list[str], "SENSOR=COLUMN", "Each reading's standard deviation."),
    "variance": (list[str], "SENSOR=COLUMN", "Each reading's variance."),
    "held": (list[str], "SENSOR", "Its last reading is repeated on every row: count only changes."),
    "latlon": (list[str], "SENSOR=LAT,LON", "Make these columns the sensor's metres east and north."),
    "origin": (str, "LAT,LON", "Of those metres; else the first fix."),
    "id": (str, "COLUMN", "Gives each row's member of a fleet."),
    "truth": (list[str], "STATE=COLUMN", "A true state or output, for the RMSE and the plot."),
    "columns": (str, "NAME,...", "The names, for a table without a header."),
    "tag": (list[str], "TAG=NAME,...", "The columns of the rows that start with this tag."),
    "decimal": (str, ".|,", "The decimal mark; the other then groups thousands."),
    "encoding": (str, "NAME", "Such as cp1251, if not UTF-8 or UTF-16."),
    "skip_bad": (bool, "", "Count bad rows and carry on."),
    "mapping": (Path, "FILE.toml", "Take these settings from a file."),
    "save_mapping": (Path, "FILE.toml", "Write these settings to a file."),
}


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def read_pairs(flag: str, form: str, pairs: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for pair in pairs:
        key, _, text = (part.strip() for part in pair.partition("="))
        if not (key and text):
            raise LogError(f"--{flag}: {quoted(pair)} should be {form}")
        value = _names(text) if flag in ("tag", "latlon") else text
        if found.setdefault(key, value) != value:
            raise LogError(f"--{flag}: gives {quoted(key)} twice")
    return found


def _settings(flags: dict[str, Any]) -> Any:
    from kfstream.offline.formats.settings import read_settings

    save_to = flags.pop("save_mapping")
    flags |= {
        flag: read_pairs(flag, _FLAGS[flag][1], pairs)
        for flag, pairs in flags.items()
        if pairs and "=" in _FLAGS[flag][1]
    }
    flags["columns"] = flags["columns"] and _names(flags["columns"])
    try:
        flags["origin"] = flags["origin"] and list(map(float, _names(flags["origin"])))
    except ValueError:
        raise LogError("--origin: should be a latitude and a longitude, such as 47.4,8.5") from None
    settings = read_settings(**flags)
    if save_to:
        import tomlkit

        try:
            with save_to.open("x", encoding="utf-8") as file:
                tomlkit.dump(settings.model_dump(exclude_defaults=True), file)
        except OSError as error:
            raise LogError(f"cannot write {save_to}: {error.strerror}") from None
    return settings


def with_log_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags above, in place of its argument `settings`."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _FLAGS}
        command(**arguments, settings=_settings(flags))

    parameters = [each for each in inspect.signature(command).parameters.values() if each.name != "settings"]
    for name, (kind, form, meaning) in _FLAGS.items():
        option = Option(f"--{name.replace('_', '-')}", metavar=form or None, help=meaning)
        annotation, default = (
            (Annotated[bool, option], False) if kind is bool else (Annotated[kind | None, option], None)
        )
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        )
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
