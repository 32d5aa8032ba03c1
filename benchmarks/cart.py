"""The cart and pendulum's EKF and UKF, against FilterPy with the same Runge-Kutta step and noise integral."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

import kfstream
from benchmarks.measure import Verdict, at_least, in_turns, repeated
from benchmarks.peers import check_agreement, listed
from benchmarks.problems import MISSING, Floats

STEPS, DT = 5000, 0.01
CART, BOB, ROD, DRAG, GRAVITY = 0.5, 0.2, 0.3, 0.1, 9.81
START, P0 = np.array([0, 0, 2.6, 0]), 0.01 * np.eye(4)
W, H, R, EYE = np.diag([0, 1e-3, 0, 1e-2]), np.eye(4)[[0, 2]], np.diag([1e-4, 4e-4]), np.eye(4)
SIGMA = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}


def _rate(state: Floats) -> Floats:
    _, v, theta, omega = state.tolist()
    sin, cos = math.sin(theta), math.cos(theta)
    a = (BOB * sin * (ROD * omega**2 - GRAVITY * cos) - DRAG * v) / (CART + BOB * sin**2)
    return np.array([v, a, omega, (GRAVITY * sin - a * cos) / ROD])


def _rate_and_slope(state: Floats) -> tuple[Floats, Floats]:
    _, _, theta, omega = state.tolist()
    rate, sin, cos = _rate(state), math.sin(theta), math.cos(theta)
    a, mass = rate.item(1), CART + BOB * sin**2
    by_v, by_omega = -DRAG / mass, 2 * BOB * ROD * sin * omega / mass
    by_theta = BOB * (ROD * omega**2 * cos - GRAVITY * (cos**2 - sin**2) - 2 * a * sin * cos) / mass
    swing = [0, -by_v * cos / ROD, (GRAVITY * cos - by_theta * cos + a * sin) / ROD, -by_omega * cos / ROD]
    return rate, np.array([[0, 1, 0, 0], [0, by_v, by_theta, by_omega], [0, 0, 0, 1], swing])


def _move(x: Floats, dt: float) -> Floats:
    k1 = _rate(x)
    k2 = _rate(x + dt / 2 * k1)
    k3 = _rate(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + _rate(x + dt * k3))


def _move_with_covariance(x: Floats) -> tuple[Floats, Floats, Floats]:
    k1, J1 = _rate_and_slope(x)
    k2, J2 = _rate_and_slope(x + DT / 2 * k1)
    k3, J3 = _rate_and_slope(x + DT / 2 * k2)
    k4, J4 = _rate_and_slope(x + DT * k3)
    F2 = J2 @ (EYE + DT / 2 * J1)
    F3 = J3 @ (EYE + DT / 2 * F2)
    F = EYE + DT / 6 * (J1 + 2 * (F2 + F3) + J4 @ (EYE + DT * F3))
    half = (F + EYE) / 2 + DT / 8 * (J4 - F @ J1)
    return x + DT / 6 * (k1 + 2 * (k2 + k3) + k4), F, DT / 6 * (F @ W @ F.T + 4 * half @ W @ half.T + W)


def _filterpy(kind: str, readings: list[Floats | None]) -> tuple[Floats, Floats]:
    if kind == "ekf":
        kalman = ExtendedKalmanFilter(4, 2)
        update = partial(kalman.update, HJacobian=lambda x: H, Hx=H.dot)
    else:
        kalman = UnscentedKalmanFilter(4, 2, DT, H.dot, _move, MerweScaledSigmaPoints(4, **SIGMA))
        update = kalman.update
    kalman.x, kalman.P, kalman.R = START, P0, R
    x, P = np.empty((STEPS, 4)), np.empty((STEPS, 4, 4))
    for step, reading in enumerate(readings):
        moved, kalman.F, kalman.Q = _move_with_covariance(kalman.x)
        kalman.predict()
        if kind == "ekf":
            kalman.x = moved
        if reading is not None:
            update(reading)
        x[step], P[step] = kalman.x, kalman.P
    return x, P


def _ours(model: kfstream.Model, table: dict[str, Floats]) -> tuple[Floats, Floats]:
    track = kfstream.replay(model, table, as_arrived=True)
    return track.x, track.P


def cart() -> Iterator[Verdict]:
    random, states = np.random.default_rng(5), [START]
    for _ in range(STEPS):
        states.append(_move(states[-1], DT) + random.normal(size=4) * np.sqrt(DT * W.diagonal()))
    z = np.array(states[1:]) @ H.T + random.normal(size=(STEPS, 2)) * np.sqrt(R.diagonal())
    z[random.random(STEPS) < MISSING] = np.nan
    source = kfstream.load_model("cart_pendulum").to_dict() | {
        "angles": [],
        "initial": {"t": 0, "x": START, "P": P0},
        "sensors": {"y": {"H": H, "R": R}},
        "ukf": SIGMA,
    }
    table = {"t": DT * np.arange(1, STEPS + 1), "y": z, "force": np.zeros(STEPS)}
    for kind in ("ekf", "ukf"):
        ours, theirs = (
            partial(_ours, kfstream.load_model(source, filter=kind), table),
            partial(_filterpy, kind, listed(z)),
        )
        check_agreement("FilterPy", ours, theirs)
        work = f"Cart and pendulum, {kind.upper()}"
        medians = in_turns(
            work, {"kfstream": repeated(ours, STEPS), "FilterPy": repeated(theirs, STEPS)}, "us a step"
        )
        yield at_least(work, medians["FilterPy"] / medians["kfstream"], 50, "FilterPy")
