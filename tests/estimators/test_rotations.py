"""A rotation as a state, against a multiplicative filter written with SciPy's rotations."""

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import kfstream

UP, NORTH, STEP = np.array([0, 0, 1.0]), np.array([0, 1.0, 0]), 0.1
FORMS = {
    "rate": {"rate": ["spin(q, gyro - bias)", 0, 0, 0], "Q": [1e-4] * 3 + [1e-6] * 3},
    "next": {
        "next": ["compose(q, rotation((gyro - bias)*dt))", "bias"],
        "Q": ["1e-4*dt*[1, 1, 1]", "1e-6*dt*[1, 1, 1]"],
    },
}


def attitude(form, **changes):
    return {
        "states": ["qw", "qx", "qy", "qz", "bx", "by", "bz"],
        "rotations": {"q": ["qw", "qx", "qy", "qz"]},
        "inputs": {name: {"applies": "before"} for name in ("gx", "gy", "gz")},
        "let": {"gyro": ["gx", "gy", "gz"], "bias": ["bx", "by", "bz"]},
        "initial": {"t": 0, "x": [1, 0, 0, 0, 0, 0, 0], "P": [0.01] * 3 + [1e-3] * 3},
        "dynamics": FORMS[form],
        "sensors": {
            "s": {
                "h": ["unrotate(q, [0, 0, 1])", "unrotate(q, [0, 1, 0])"],
                "channels": list("abcdef"),
                "R": 1e-3,
            }
        },
    } | changes


def tumbling(count, seed=0):
    random, q, log, truth = np.random.default_rng(seed), Rotation.from_rotvec([0.05, -0.1, 0.1]), [], []
    for k in range(1, count + 1):
        rate = np.array([2 * np.sin(k / 7), 1.5, np.cos(k / 5)])
        q = (
            Rotation.from_rotvec(random.normal(0, (1e-4 * STEP) ** 0.5, 3))
            * q
            * Rotation.from_rotvec(rate * STEP)
        )
        z = q.inv().apply([UP, NORTH]).ravel() + random.normal(0, 1e-3**0.5, 6)
        log.append(
            {
                "t": k * STEP,
                "z": z.tolist(),
                "u": dict(zip(("gx", "gy", "gz"), (rate + 0.02).tolist(), strict=True)),
            }
        )
        truth.append(q)
    return log, Rotation.concatenate(truth)


def reference(log):
    q, bias, P = Rotation.identity(), np.zeros(3), np.diag([0.01] * 3 + [1e-3] * 3)

    def moved(error, gyro):
        return Rotation.from_rotvec(error[:3]) * q * Rotation.from_rotvec((gyro - bias - error[3:]) * STEP)

    for each in log:
        gyro, F = np.array(list(each["u"].values())), np.eye(6)
        ahead = moved(np.zeros(6), gyro)
        F[:3] = np.array(
            [(moved(d, gyro) * moved(-d, gyro).inv()).as_rotvec() / 2e-6 for d in 1e-6 * np.eye(6)]
        ).T
        q, P = ahead, F @ P @ F.T + np.diag([1e-4] * 3 + [1e-6] * 3) * STEP
        H = np.pad(
            np.vstack([q.inv().as_matrix() @ np.cross(np.eye(3), v) for v in (UP, NORTH)]), ((0, 0), (0, 3))
        )
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 1e-3 * np.eye(6))
        step, P = K @ (each["z"] - q.inv().apply([UP, NORTH]).ravel()), P - K @ H @ P
        q, bias = Rotation.from_rotvec(step[:3]) * q, bias + step[3:]
    return q, bias, P


def errors(track, truth):
    return (truth * Rotation.from_quat(track.x[:, :4], scalar_first=True).inv()).as_rotvec()


# The reference adds its noise at the end of each step, as `next` does. `rate` adds it all along the step.
@pytest.mark.parametrize(("form", "tolerance"), [("next", 1e-8), ("rate", 1e-5)])
def test_it_equals_a_multiplicative_filter_and_shows_a_covariance_that_fits_x(form, tolerance):
    log, _ = tumbling(60)
    (q, bias, P), track = reference(log), kfstream.replay(attitude(form), log)
    assert (errors(track, q)[-1], track.x[-1, 4:]) == (
        approx([0, 0, 0], abs=tolerance),
        approx(bias, abs=tolerance),
    )
    ours = Rotation.from_quat(track.x[-1, :4], scalar_first=True)
    slope = np.eye(7, 6, -1)
    slope[:4, :3] = np.array(
        [
            ((Rotation.from_rotvec(d) * ours).as_quat(scalar_first=True) - track.x[-1, :4]) / 1e-7
            for d in 1e-7 * np.eye(3)
        ]
    ).T
    assert track.P[-1] == approx(slope @ P @ slope.T, rel=200 * tolerance, abs=1e-10)
    assert np.linalg.norm(track.x[:, :4], axis=1) == approx(1, abs=1e-14)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.parametrize("form", FORMS)
def test_the_filter_and_the_smoother_are_honest_through_whole_turns(form, kind):
    (log, truth), spreads = tumbling(600), []
    for smooth in (False, True):
        track = kfstream.replay(attitude(form), log, filter=kind, smooth=smooth)
        spreads.append(np.mean(np.square(errors(track, truth)).sum(axis=1)))
        # Each angle is twice a change of q.
        assert spreads[-1] / np.mean(4 * track.P[:, :4, :4].trace(axis1=1, axis2=2)) == approx(1, abs=0.3)
    assert spreads[1] < 0.75 * spreads[0]


def test_a_reading_of_the_rotation_may_have_either_sign():
    model = attitude("next", sensors={"s": {"h": ["q"], "channels": list("wxyz"), "R": 1e-4}})
    z = Rotation.from_rotvec([0.1, 0.05, -0.1]).as_quat(scalar_first=True)
    ends = [kfstream.Filter(model).observe(t=0, z=sign * z).x for sign in (1, -1)]
    assert ends[0].tolist() == ends[1].tolist() == approx([*z, 0, 0, 0], abs=0.003)


@pytest.mark.parametrize("heading", [0.5, 2, np.pi, -2.5])
def test_an_unknown_heading_is_searched_for(heading):
    model = attitude("next", initial={"x": [1, 0, 0, 0, 0, 0, 0], "P": [1e-4, 1e-4, np.inf, 0, 0, 0]})
    truth = Rotation.from_rotvec([0, 0, heading])
    track = kfstream.replay(
        model, [{"t": k, "z": truth.inv().apply([UP, NORTH]).ravel().tolist()} for k in range(8)]
    )
    assert errors(track, truth)[-1] == approx([0, 0, 0], abs=0.01)


def test_a_lock_out_leaves_a_rotation_at_most_half_a_turn_uncertain():
    running = kfstream.Filter(
        {
            "states": ["qw", "qx", "qy", "qz"],
            "rotations": {"q": ["qw", "qx", "qy", "qz"]},
            "initial": {"x": [1, 0, 0, 0], "P": 1e-6},
            "dynamics": {"rate": [0, 0, 0, 0], "Q": 0},
            "sensors": {"tilt": {"h": ["roll(q)"], "R": 1e-6, "gate": 0.999}},
        }
    )
    largest = max(running.observe(t=t, z=2 * (t > 20)).P[1, 1] for t in range(40))
    assert 1 < largest < (np.pi**2 + 1e-5) / 4
    assert running.estimate.x == approx([np.cos(1), np.sin(1), 0, 0], abs=1e-2)
