"""Range checks for the simulators' settings."""

from kfstream.errors import KfstreamError


class SettingError(KfstreamError, ValueError):
    """A simulator cannot run with these settings."""

    code = "bad_setting"


def require_within(low: float, high: float, **settings: float) -> None:
    for name, value in settings.items():
        if not low <= value <= high:  # also catches NaN
            raise SettingError(f"{name.replace('_', '-')} must be from {low:g} to {high:g}, not {value}")
