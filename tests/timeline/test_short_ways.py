"""Each short way that is there for speed gives what the long way gives."""

import math
from fractions import Fraction

import msgpack
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kfstream.loading import compile_model
from kfstream.protocol.measurements import read_measurement
from kfstream.service.stream.packing import EstimatePacker
from kfstream.stamps import array_to_ns, to_ns
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import Results

WRITERS = [Engine(compile_model(name)).writer for name in ("constant_velocity_2d", "cart_pendulum")]
ODD = st.sampled_from([None, True, "1", b"1", [], {}, 2**63, -(2**63), 4e9, 4.1e9, math.nan, math.inf])
NUMBER = st.floats() | st.floats(-100, 100) | st.integers(-5, 5)


@settings(max_examples=1500, derandomize=True, deadline=None)
@given(
    time=st.tuples(NUMBER, st.none())
    | st.tuples(st.none(), st.integers())
    | st.tuples(NUMBER | ODD, NUMBER | ODD),
    sensor=st.sampled_from([None, "tilt", "position", "nobody", 0, ["tilt"]]),
    z=st.lists(st.floats(), min_size=1, max_size=2) | st.lists(NUMBER | ODD, max_size=3) | NUMBER | ODD,
    n=st.none() | st.integers() | ODD,
)
@example(time=(1.5, None), sensor="tilt", z=0.5, n=7)
def test_a_plain_measurement_gives_the_same_row(time, sensor, z, n):
    for writer in WRITERS:
        if written := writer.plain(8, 3, *time, sensor, z, n):
            checked = read_measurement({"t": time[0], "t_ns": time[1], "sensor": sensor, "z": z, "n": n})
            row, values = writer.measurement(8, 3, checked)
            assert written[0] == row
            np.testing.assert_array_equal(written[1], values)


def test_the_usual_measurements_are_plain():
    assert WRITERS[0].plain(8, 0, 1.5, None, None, [1.0, 2.0], None)
    assert WRITERS[1].plain(8, 0, None, 10**18, "tilt", 0.5, 7)


@pytest.mark.parametrize("states", [1, 4, 15, 16, 100])
def test_moments_packed_in_place_are_msgpack(states):
    out, random = Results(600 if states < 100 else 3, states), np.random.default_rng(0)
    out.x[:], out.P[:], out.count = (
        random.normal(size=out.x.shape),
        random.normal(size=out.P.shape),
        len(out.x),
    )
    assert list(EstimatePacker(states, []).moments(out)) == [
        msgpack.packb({"x": x.tolist(), "P": P.tolist()}) for x, P in zip(out.x, out.P, strict=True)
    ]


@settings(derandomize=True)
@given(st.integers(-(2**23) * 10**6, 2**23 * 10**6))
def test_whole_microseconds_stay_whole_on_both_sides_of_the_short_way(microseconds):
    seconds = float(Fraction(microseconds, 10**6))
    assert to_ns(seconds) == array_to_ns(np.array([seconds]))[0] == 1000 * microseconds
