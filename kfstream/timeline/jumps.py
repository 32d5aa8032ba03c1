"""Telling a long gap from a wild stamp. One that is far ahead is held until the next says which it was."""

from kfstream.native.jit import inlined
from kfstream.stamps import MEAN_MONTH_S, NS
from kfstream.timeline.records import NOTHING, Timeline
from kfstream.timeline.rules import Rules

_PACES = 10.0  # a gap of up to this many usual ones is not held
_PACE_MEMORY = 7 / 8
_LIKE_JUMP = 4.0  # nor is one of up to this many times the jump that it confirms
# Wrong units, epochs and week numbers put a stamp further ahead than this.
_LONGEST_PAUSE = 120 * MEAN_MONTH_S * NS


@inlined
def note_time(line: Timeline, before: int, after: int, was_held: bool) -> None:
    """Learn the pace: the longest recent gap that came twice running."""
    if after > before:
        line.unconfirmed = was_held or before == NOTHING
        if before != NOTHING:
            gap = float(after - before)
            line.pace, line.last_gap = max(min(gap, line.last_gap), _PACE_MEMORY * line.pace), gap


@inlined
def is_jump(rules: Rules, line: Timeline, gap: int, confirmed_jump: int) -> bool:
    return gap > rules.max_jump and gap > max(
        _PACES * line.pace * rules.learns_pace, _LIKE_JUMP * confirmed_jump
    )


@inlined
def confirms(rules: Rules, line: Timeline, now: int, held: int, following: int) -> bool:
    """Whether the clock really jumped: the following stamp is by the held one, or later still."""
    jump, onward = held - now, following - held
    if abs(onward) <= rules.max_jump:
        return -onward < jump // 2
    # If two in a row were doubted, refusing a third could go on for ever.
    return onward > 0 and (jump <= _LONGEST_PAUSE or line.doubted != 0)
