"""A result's notes, in words."""

from collections.abc import Iterator

from kfstream.stamps import NS, format_seconds
from kfstream.timeline import records as r
from kfstream.timeline.rules import Rules

# The kind of event and its message, for each note.
_NOTES = {
    r.BEYOND_WINDOW: ("too_old", "{what} is more than the window of {window:g} s behind {now}"),
    r.BEFORE_START: ("too_old", "{what} is before the model's initial.t"),
    r.BEYOND_HISTORY: ("too_old", "{what} is further back than the history's limit lets a rewind go"),
    r.JUMP_REFUSED: (
        "invalid",
        "{what} was more than max_jump ({max_jump:g} s) ahead, and the next message did not confirm it",
    ),
    r.NOT_FINITE: ("invalid", "{what} would give a number that is not finite; the state is untouched"),
    r.LOCKED_OUT: (
        "locked_out",
        "{recover} readings in a row were gated or far off, up to {what}; P is widened to take the data again",
    ),
    r.DIVERGED: (
        "diverged",
        "{recover} predictions in a row were not finite; the filter starts again from its prior at {what}",
    ),
    r.REANCHORED: (
        "diverged",
        "the model gave no finite reading at the estimate; the filter moves to a state that explains {what}. "
        "[bounds], or first() in initial.x, can keep it from such a state",
    ),
    r.OUT_OF_RANGE: (
        "missing",
        "{what} has a value outside its sensor's range, or on its missing list; that value is left out",
    ),
    r.STRAY_FIX: ("outlier", "{what} is over 100 km from where the filter can be, and is refused"),
    r.RELOCATED: (
        "relocated",
        "{what} is far from the fixes before it, and the filter now takes itself to be there. Its metres go on "
        "from where they were",
    ),
    r.OUTLIER: (
        "outlier",
        "{what} was far from what the filter expected, and was applied; a gate would refuse it",
    ),
    r.ROUNDING: (
        "rounding",
        "at {what}, the variances are too far apart for the arithmetic, so P is widened. "
        "Raise Q, or subtract a large offset from an input or a reading",
    ),
    r.CLOCK_RESTARTED: (
        "restarted",
        "{recover} readings in a row were too old; the filter starts again on the new clock at {what}",
    ),
    r.GAP_CUT: (
        "long_gap",
        "the gap before {what} is too long to integrate to its end; P is widened instead",
    ),
}
_OUTCOMES = {
    r.HELD: (
        "held",
        "{what} is more than max_jump ({max_jump:g} s) ahead of {now}; it waits for the next message",
    ),
    r.DUPLICATE: ("duplicate", "{what} has the same n as one that came before"),
}

_HEALTH = (
    "is ok again at {now}",
    "is coasting at {now}: no reading has come lately",
    "is overconfident at {now}: its recent NIS is too high, so Q or R is too small or the model is wrong",
    "is locked out at {now}: its gate has been refusing the readings",
    "has diverged at {now}: its readings are far from its estimate, or its covariance is running away",
    "is starting at {now}: a value that first() names has not come",
    "is refusing at {now}: several measurements in a row were gated, too old or invalid",
    "is degraded at {now}: a sensor is silent, stuck or being ignored",
)
_STANDINGS = {
    r.SOUND: "is in use again at {now}",
    r.SILENT: "is silent at {now}, while the others go on",
    r.FROZEN: "is stuck at {now}: it repeats one reading. It is still used, as no other sensor sees what it does",
    r.STUCK: "is stuck at {now}: it repeats one reading, and is ignored until it agrees with the others",
    r.IGNORED: "disagrees with the others at {now}, and is ignored until it agrees",
    r.ERRATIC: "disagrees with the others and with itself at {now}, and is ignored until it agrees",
}


def describe(rules: Rules, metadata: list[int], sensor: str | None) -> Iterator[tuple[str, str]]:
    """The kind and the message of each event in one result."""
    found = [event for note, event in _NOTES.items() if metadata[r.NOTES] & note]
    if metadata[r.OUTCOME] in _OUTCOMES:
        found.append(_OUTCOMES[metadata[r.OUTCOME]])
    if metadata[r.NOTES] & r.SENSOR_CHANGED:
        found.append(("sensor", f"the sensor {{changed}} {_STANDINGS[metadata[r.STANDING]]}"))
    if metadata[r.NOTES] & r.HEALTH_CHANGED:
        found.append(("health", f"the filter {_HEALTH[metadata[r.HEALTH]]}"))
    for kind, template in found:
        message = template.format(
            what=f"the {f'{sensor} reading' if sensor else 'message'} of t = {format_seconds(metadata[r.STAMP])}",
            now="its start" if metadata[r.TIME] == r.NOTHING else f"t = {format_seconds(metadata[r.TIME])}",
            changed=rules.sensor_names[metadata[r.CHANGED_SENSOR]],
            window=rules.window / NS,
            max_jump=rules.max_jump / NS,
            recover=rules.recover,
        )
        yield kind, message
