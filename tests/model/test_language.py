"""Tables, conditions, time, vectors, and what a sensor or an input can say of itself."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import RegularGridInterpolator, make_interp_spline
from scipy.spatial.transform import Rotation

import kfstream
from kfstream.loading import compile_model

X, Y = [-1, 0, 0.5, 2, 7], [10, 20, 40]
CURVE, GRID = [3, 1, 4, 1, 5], np.random.default_rng(0).normal(size=(5, 3))


def model(**changes):
    return {
        "states": ["a", "b"],
        "initial": {"t": 0, "x": [0, 0], "P": 1},
        "dynamics": {"rate": [0, 0], "Q": 1},
        "sensors": {"s": {"h": ["a"], "R": 1}},
        "tables": {"curve": {"x": X, "values": CURVE}, "grid": {"x": X, "y": Y, "values": GRID}},
    } | changes


def function(text, size=1, **changes):
    """Its value and slope at (a, b)."""
    channels = [f"c{i}" for i in range(size)]
    compiled = compile_model(model(sensors={"s": {"h": [text], "channels": channels, "R": 1}}, **changes))
    return lambda *x: compiled.code.evaluate(1, x, compiled.inputs, compiled.default_prior.params)[:2]


def slope_by_differences(f, x):
    return np.array([(f(*(x + d))[0] - f(*(x - d))[0]) / 2e-6 for d in 1e-6 * np.eye(2)]).T


@pytest.mark.parametrize("learnt", [False, True])
def test_tables_interpolate_and_carry_their_end_slopes_on(learnt):
    tables = model()["tables"] | ({"curve": {"x": X, "values": [3, 1, "peak", 1, 5]}} if learnt else {})
    f = function("[curve(a), grid(a, b)]", 2, tables=tables, params={"peak": 4})
    curve, grid = (
        make_interp_spline(X, CURVE, k=1),
        RegularGridInterpolator((X, Y), GRID, bounds_error=False, fill_value=None),
    )
    for x in np.random.default_rng(1).uniform([-3, 0], [9, 50], (100, 2)):
        assert f(*x)[0] == approx([float(curve(x[0])), grid(x)[0]])
        assert f(*x)[1] == approx(slope_by_differences(f, x), abs=1e-6)
    assert [f(a, 0)[0][0] for a in X] == approx(CURVE)
    assert np.isnan(f(math.nan, 1e300)[0]).all()


@pytest.mark.parametrize(
    "text",
    [
        "a < b",
        "a <= b",
        "a > b or b > 1",
        "a >= 0 and not b == 1",
        "a != b",
        "0 < a < b",
        "not a or b and a",
        "a + 1 > b * 2",
    ],
)
def test_conditions_mean_what_they_do_in_python(text):
    f = function(text)
    for a, b in itertools.product([-1, 0, 1, 2], repeat=2):
        assert f(a, b)[0] == [bool(eval(text))]


def test_the_branch_that_is_not_taken_does_no_harm():
    f = function("[where(a > 0, sqrt(a), b), clip(a, -1, 2), a*fixed(b)]", 3)
    assert f(4, 7)[0].tolist() == [2, 2, 28]
    assert f(4, 7)[1].tolist() == [[0.25, 0], [0, 0], [7, 0]]
    assert f(-0.5, 7)[1][:2].tolist() == [[0, 1], [1, 0]]


def test_a_model_keeps_its_own_meaning_of_the_new_names():
    names = {"t": 2, "where": 3, "not": 5, "norm": 7, "first": 11, "and": 13}
    assert function("t*where*not*norm*first*and", params=names)(0, 0)[0] == [math.prod(names.values())]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rotate(q, v)", lambda q, v: q.apply(v)),
        ("unrotate(q, v)", lambda q, v: q.inv().apply(v)),
        ("rotate(compose(q, rotation(v)), v + 1)", lambda q, v: (q * Rotation.from_rotvec(v)).apply(v + 1)),
        ("rotate(rotation(v/1e5), [1, 2, 3])", lambda q, v: Rotation.from_rotvec(v / 1e5).apply([1, 2, 3])),
        ("[roll(q), pitch(q), yaw(inverse(inverse(q)))]", lambda q, v: q.as_euler("xyz")),
        ("rotate(align(v, [0, 0, 9]), unit(v))", lambda q, v: [0, 0, 1]),
        (
            "cross(v, [1, 2, v[0]]) * dot(v, v) / norm(v)",
            lambda q, v: np.cross(v, [1, 2, v[0]]) * np.linalg.norm(v),
        ),
    ],
)
def test_vectors_and_rotations_against_scipy(text, expected):
    f = function(text, 3, let={"q": "euler(a, b, a - b)", "v": ["a", "b*a", 2]})
    for a, b in np.random.default_rng(2).uniform(-1.4, 1.4, (10, 2)):
        assert f(a, b)[0] == approx(
            expected(Rotation.from_euler("xyz", [a, b, a - b]), np.array([a, b * a, 2])), abs=1e-12
        )
        assert f(a, b)[1] == approx(slope_by_differences(f, np.array([a, b])), abs=1e-6)


@pytest.mark.parametrize("way", [(0, 1), (1, 0)])
def test_opposite_directions_can_be_aligned(way):
    f = function("rotate(align([a, 0, b], [-a, 0, -b]), [a, 0, b])", 3)
    assert f(*way)[0] == approx([-way[0], 0, -way[1]])


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"let": {"c": "[a, b] + [1, 2, 3]"}}, "vectors of 2 and of 3"),
        ({"let": {"c": "cross(a, b)"}}, "cross takes a vector of 3, a vector of 3"),
        ({"let": {"c": "[a, b][2]"}}, "an index from 0 to 1"),
        ({"let": {"c": "grid(a)"}}, "grid takes 2 argument"),
        ({"outputs": {"c": "[a, b]"}}, "outputs.c: should be one number"),
        ({"outputs": {"a_var": "a"}}, "already the name of a column"),
        ({"tables": {"f": {"x": [0, 0], "values": [1, 2]}}}, "each above the one before"),
        ({"tables": {"f": {"x": [0, 1], "values": [1]}}}, "a number for each of the 2 points"),
        ({"tables": {"f": {"x": [0, 1], "values": [1, "a"]}}}, "cannot depend on a state"),
        ({"tables": {"f": {"file": "f.csv"}}}, "a file is read when its model is loaded"),
        ({"initial": {"x": ["t", 0], "P": 1}}, "cannot depend on a time"),
        ({"sensors": {"s": {"h": ["[a, b]"], "R": 1}}}, "name its 2 entries with `channels`"),
        ({"sensors": {"s": {"h": ["a"], "R": 1, "every": 1}}}, "every goes with value"),
    ],
)
def test_a_mistake_is_named(changes, problem):
    with pytest.raises(kfstream.ModelError, match=problem):
        compile_model(model(**changes))


@pytest.mark.parametrize(
    ("text", "encoding", "expected"),
    [
        ("soc,volts\n0,3\n0.5,3.5\n1,4.5\n", "utf-8-sig", {"x": [0, 0.5, 1], "values": [3, 3.5, 4.5]}),
        ("A cell\r\nsoc;volts\r\n1;4,5\r\n0;3\r\n\r\n", "utf-16", {"x": [0, 1], "values": [3, 4.5]}),
        ("soc,0,25\n0,1,2\n1,3,4\n", "utf-8", {"x": [0, 1], "y": [0, 25], "values": [[1, 2], [3, 4]]}),
        ("0,3\n1,oops\n2,5\n", "utf-8", "the row '1,oops' should have 2 numbers"),
        ("# at 25 C\nsoc,v\n#DIV/0!,3\n1,4\n2,5\n", "utf-8", "the row '#DIV/0!,3' should have"),
        ("soc,one,two\n0,1,2\n1,3,4\n", "utf-8", "should have two columns"),
    ],
)
def test_a_table_file_is_read_beside_its_model(tmp_path, text, encoding, expected):
    (tmp_path / "f.csv").write_bytes(text.encode(encoding))
    content = 'states = ["a"]\ninitial = {x = [0], P = 1}\ndynamics = {rate = [0], Q = 1}\n'
    (path := tmp_path / "m.toml").write_text(
        content + 'sensors.s = {h = ["a"], R = 1}\ntables.f.file = "f.csv"'
    )
    if isinstance(expected, str):
        with pytest.raises(kfstream.ModelError, match=expected):
            kfstream.load_model(path)
    else:
        assert kfstream.load_model(path).to_dict()["tables"]["f"] == expected


def test_time_in_dynamics_and_sensors():
    running = kfstream.Filter(
        model(dynamics={"rate": ["cos(t)", 0], "Q": 0}, sensors={"s": {"h": ["b*t"], "R": 0}})
    )
    assert running.observe(t=2, z=6).x == approx([math.sin(2), 3])
    assert running.forecast(5).x[0] == approx(math.sin(5))
    stepped = kfstream.Filter(model(dynamics={"next": ["a + t", "b"], "Q": 0, "period": 1}))
    assert stepped.observe(t=4).x[0] == 1 + 2 + 3 + 4


def test_an_input_can_describe_the_interval_before_its_stamp():
    dynamics = {"rate": ["push", 0], "Q": 1}
    stamps, pushes = [1, 2, 4, 4.5], [3, -1, 2, 8]
    readings = [{"t": t, "z": 1.0} for t in (0.5, 1.5, 1.75, 2, 3)]
    ahead = [{"t": t, "u": {"push": push}} for t, push in zip([0, *stamps], [*pushes, 8], strict=True)]
    expected = kfstream.replay(model(inputs={"push": 0}, dynamics=dynamics), ahead + readings)
    before = kfstream.load_model(model(inputs={"push": {"applies": "before"}}, dynamics=dynamics))
    log = readings + [{"t": t, "u": {"push": push}} for t, push in zip(stamps, pushes, strict=True)]
    assert kfstream.replay(before, log).x[-1].tolist() == expected.x[-1].tolist()
    for seed in range(20):
        running = kfstream.Filter(before)
        for index in np.random.default_rng(seed).permutation(len(log)):
            running.observe(**log[index])
        assert running.estimate.x.tolist() == expected.x[-1].tolist()


def test_a_reading_counts_only_when_its_condition_holds():
    running = kfstream.Filter(
        model(inputs={"speed": 5}, sensors={"s": {"h": ["a"], "R": 1, "when": "speed < 0.1"}})
    )
    assert running.observe(t=0, z=4).status == "predicted"
    assert running.observe(t=0, z=4, u={"speed": 0}).x[0] == 2


@pytest.mark.parametrize(
    "dynamics", [{"rate": ["b", "1 - b"], "Q": 1}, {"F": [[1, 1], [0, 0.9]], "Q": 1, "period": 0.1}]
)
@pytest.mark.parametrize("smooth", [False, True])
def test_a_constant_reading_equals_one_that_is_sent(dynamics, smooth):
    readings = [{"t": t, "sensor": "s", "z": z} for t, z in ((0.2, 1.0), (0.9, 2.0), (3.1, 0.5), (3.2, 1.0))]
    sensors = {"still": {"h": ["b"], "R": 0.5}, "s": {"h": ["a"], "R": 1}}
    sent = [{"t": k * 3 / 10, "sensor": "still", "z": 0.25} for k in range(1, 11)]
    expected = kfstream.replay(model(dynamics=dynamics, sensors=sensors), readings + sent, smooth=smooth)
    sensors["still"] |= {"value": [0.25], "every": "300ms"}
    unnamed = [{"t": each["t"], "z": each["z"]} for each in readings]
    track = kfstream.replay(model(dynamics=dynamics, sensors=sensors), unnamed, smooth=smooth)
    same = np.isin(expected.t_ns, track.t_ns)
    assert (track.x, track.P) == (approx(expected.x[same]), approx(expected.P[same]))
    assert track.summary["log_likelihood"] == approx(expected.summary["log_likelihood"])


@pytest.mark.parametrize(("loss", "R"), [("huber", 10 / 1.345), ("cauchy", 101)])
def test_a_loss_weighs_each_channel_down_by_its_own_residual(loss, R):
    running = kfstream.Filter(model(sensors={"s": {"h": ["a", "b"], "R": 1, "loss": loss}}))
    estimate = running.observe(t=0, z=[10 * 2**0.5, 0])
    assert (estimate.x[0], estimate.P[1, 1]) == approx((10 * 2**0.5 / (1 + R), 0.5))
