"""The cart: a KF linearised upright against the EKF and the UKF."""

from typing import Any

import numpy as np

import kfstream
from experiments.common import Run, rms, table, variant
from kfstream_sensors.cart import Cart

KINDS = ("kf", "ekf", "ukf")
FORCE = 1.0
_MOMENTS = (1, 30, 60, 90, 100)


def errors(force: float | None, seeds: int, seconds: float = 100) -> dict[str, Any]:
    """By kind: seeds by steps by (position, angle)."""
    models = {
        kind: kfstream.load_model(variant("cart_pendulum", filter=kind, linearize_at=[0] * 4))
        for kind in KINDS
    }
    runs = [Run(Cart(force=force).samples(seconds + 0.01, seed)) for seed in range(seeds)]
    return {kind: np.array([run.errors(model)[:, [0, 2]] for run in runs]) for kind, model in models.items()}


def section(seeds: int = 30) -> str:
    cart, parts, rmse = Cart(), [], {}
    for title, force in (
        ("Balanced by a controller", None),
        (f"Under a constant force of {FORCE:g} N", FORCE),
    ):
        rows = []
        for kind, error in errors(force, seeds).items():
            rmse[force, kind] = rms(error, (0, 1))
            for column, quantity in enumerate(("position (m)", "angle (rad)")):
                moments = [f"{error[0, 100 * t, column]:.4f}" for t in _MOMENTS]
                rows.append([quantity, kind.upper(), *moments, f"{rmse[force, kind][column]:.5f}"])
        header = ["Error in", "Filter", *(f"{t} s" for t in _MOMENTS), "RMSE"]
        parts.append(f"### {title}\n\n{table(header, sorted(rows, key=lambda row: row[0], reverse=True))}")
    position, angle = rmse[FORCE, "kf"] / rmse[FORCE, "ekf"]
    return f"""## A pendulum on a cart: KF, EKF and UKF

The bundled `cart_pendulum` model and its simulator, in steps of 10 ms for 100 s. The encoder reads at
{cart.encoder_rate:g} Hz with a noise of {cart.encoder_noise:g} m, and the tilt sensor at {cart.tilt_rate:g} Hz with
{cart.tilt_noise:g} rad (standard deviations). The KF is linearised upright. The errors at each time are those of
the first seed; the RMSE is over every step of {seeds} seeds.

{parts[0]}

Near upright the linearisation holds, and the three agree.

{parts[1]}

The rod falls and swings. The EKF's RMSE is {position:.1f} times lower than the KF's in position, and {angle:.0f} times
in angle.
"""
