"""Reading and writing the rows of an instance's history."""

from kfstream.estimators.estimator import has_extras, pack, unpack
from kfstream.native.arrays import copy, prefetch
from kfstream.native.jit import inlined, kernel, view
from kfstream.native.structs import Ints, Vector
from kfstream.timeline.records import Belief, Reading, Timeline
from kfstream.timeline.rules import Rules

ROW_T, ROW_SENSOR, ROW_STAMP, ROW_COUNTER = map(Reading.column, ("t", "sensor", "stamp", "counter"))
BELIEF_T, BELIEF_WORK = map(Belief.column, ("t", "work"))


@view
def row_at(line: Timeline, index: int) -> Ints:
    return line.history[(line.head + index) & (len(line.history) - 1)]  # type: ignore[no-any-return]


@inlined
def load_from(rules: Rules, image: Ints, extras: Vector) -> None:
    est = rules.estimator
    copy(image, rules.belief.image)
    est.estimate.rank = est.bank.mixture.count = 0
    if rules.belief.extra_words:
        unpack(est, extras)


@inlined
def store_in(rules: Rules, image: Ints, extras: Vector) -> None:
    rules.belief.extra_words = pack(rules.estimator, extras) if has_extras(rules.estimator) else 0
    copy(rules.belief.image, image)


@inlined
def load_belief(rules: Rules, line: Timeline, index: int) -> None:
    place = (line.head + index) & (len(line.history) - 1)
    load_from(rules, line.history[place, len(rules.reading.image) :], line.extras[place])


@inlined
def store_belief(rules: Rules, line: Timeline, index: int) -> None:
    place = (line.head + index) & (len(line.history) - 1)
    store_in(rules, line.history[place, len(rules.reading.image) :], line.extras[place])


@inlined
def belief_word(rules: Rules, line: Timeline, index: int, column: int) -> int:
    return row_at(line, index)[len(rules.reading.image) + column]  # type: ignore[no-any-return]


@inlined
def prefetch_ends(line: Timeline) -> None:
    """What the next step will touch: the newest row, the free one after it, and the heads of the oldest."""
    words = line.history.shape[1]
    for index in (line.count - 1, line.count):
        prefetch(row_at(line, index).ctypes.data, words)
    for index in range(3):
        prefetch(row_at(line, index).ctypes.data, min(words, 24))


@kernel
def last_row_by(rules: Rules, line: Timeline, rows: int, t: int) -> int:
    """Among the first `rows`, the last whose belief is for `t` or earlier; else the oldest."""
    low, high = 0, rows
    while high - low > 1:
        middle = (low + high) // 2
        if belief_word(rules, line, middle, BELIEF_T) <= t:
            low = middle
        else:
            high = middle
    return low
