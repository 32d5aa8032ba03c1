"""A result's notes, in words."""

from collections.abc import Iterator

from kfstream.stamps import NS, format_seconds
from kfstream.timeline import records as r
from kfstream.timeline.records import Rules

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
        "{recover} readings in a row were gated, up to {what}; P is widened to take the data again",
    ),
    r.DIVERGED: (
        "diverged",
        "{recover} predictions in a row were not finite; the filter starts again from its prior at {what}",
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
)


def describe(rules: Rules, facts: list[int], sensor: str | None) -> Iterator[tuple[str, str]]:
    """The kind and the message of each event in one result."""
    found = [event for note, event in _NOTES.items() if facts[r.NOTES] & note]
    if facts[r.OUTCOME] in _OUTCOMES:
        found.append(_OUTCOMES[facts[r.OUTCOME]])
    if facts[r.NOTES] & r.HEALTH_CHANGED:
        found.append(("health", f"the filter {_HEALTH[facts[r.HEALTH]]}"))
    for kind, template in found:
        message = template.format(
            what=f"the {f'{sensor} reading' if sensor else 'message'} of t = {format_seconds(facts[r.STAMP])}",
            now=f"t = {format_seconds(facts[r.TIME])}",
            window=rules.window / NS,
            max_jump=rules.max_jump / NS,
            recover=rules.recover,
        )
        yield kind, message
