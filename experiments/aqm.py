"""The router's queue: what the delay is worth, and what `robust` does about a wrong number of flows."""

from pathlib import Path
from typing import Any

import numpy as np

import kfstream
from experiments.common import Run, rms, table, variant
from kfstream.analysis.plots import draw_replay
from kfstream.loading import compile_model
from kfstream.offline.formats.settings import LogSettings
from kfstream.offline.mapping.logs import MappedLogs
from kfstream.offline.replay.run import Replay
from kfstream_sensors.aqm import Aqm

SECONDS = 60
_REST = [15.375, 175]


def delay_blind(window_noise: float) -> dict[str, Any]:
    model = variant("aqm")
    model["let"]["marks"] = "flow_rate * p"
    model["dynamics"]["Q"][0] = window_noise
    return model


def rmse(models: dict[str, Any], system: Aqm, seeds: int) -> dict[str, Any]:
    """Of W and q, by model. One that has N as an input is told the load."""
    runs = [Run(system.samples(SECONDS, seed)) for seed in range(seeds)]
    for run in runs:
        turns = run.columns["t_ns"] // round(system.flows_every * 1e9)
        run.columns["N"] = np.array(system.flows, float)[turns % len(system.flows)]
    loaded = {name: kfstream.load_model(model) for name, model in models.items()}
    return {name: rms([run.errors(model) for run in runs], (0, 1)) for name, model in loaded.items()}


def delay_rmse(flows: tuple[int, ...], seeds: int) -> dict[str, Any]:
    models = {
        "Delay-aware": variant("aqm"),
        "Delay-blind": delay_blind(0.5),
        "Delay-blind, with W's Q doubled": delay_blind(1),
    }
    for model in models.values():
        model["inputs"]["N"] = model["params"].pop("N")
    return rmse(models, Aqm(flows=flows, flows_every=5), seeds)


def mismatch_rmse(flows: int, seeds: int) -> dict[str, Any]:
    models = {kind: variant("aqm", filter=kind, linearize_at=_REST) for kind in ("kf", "robust")}
    return rmse(
        models | {"ekf": "aqm", "nonlinear robust": variant("aqm", filter="robust")},
        Aqm(flows=(flows,)),
        seeds,
    )


def section(images: Path, seeds: int = 30) -> str:
    model, log = compile_model("aqm"), [sample.message() for sample in Aqm().samples(20, 0)]
    draw_replay(Replay(model, MappedLogs(model.spec, log, LogSettings()), detailed=True)).savefig(
        images / "aqm.png", dpi=80
    )
    steady, changing = delay_rmse((60,), seeds), delay_rmse((60, 120), seeds)
    delays = table(
        ["EKF", "W, steady load", "q, steady load", "W, changing load", "q, changing load"],
        [[name, *steady[name].tolist(), *changing[name].tolist()] for name in steady],
    )
    by_flows = {flows: mismatch_rmse(flows, seeds) for flows in (42, 60, 78)}
    mismatches = table(
        ["Filter", *(f"{state}, {flows} flows" for flows in by_flows for state in "Wq")],
        [
            [kind, *np.concatenate([each[kind] for each in by_flows.values()]).tolist()]
            for kind in by_flows[60]
        ],
    )
    return f"""## A router's queue: delay and robustness

The bundled `aqm` model and its simulator, with PI marking. The queue is read at {Aqm().queue_rate:g} Hz with a noise of
{Aqm().queue_noise:g} packets; the window W is never measured.
The tables give the RMSE in packets, over {seeds} seeds of {SECONDS} s.

![True and estimated states, NIS and covariance eigenvalues of the router](images/aqm.png)

The delay-blind filter has the same model without `delay(...)`. The changing load switches between 60 and 120
flows every 5 s, and the filters are told when.

{delays}

The delay is worth little while the load is steady, since p then hardly changes within a round trip. The changing
load fills and empties the buffer and stretches the round trip, none of which the model has; there a larger Q helps
the estimate of q more than the delay does.

Below, every filter believes in 60 flows while the truth is 30% off. `kf` and `robust` are linearised at the
resting point. `robust` is told that N may be 18 off.

{mismatches}

With a wrong N the KF explains the queue by a wrong window. `robust` all but stops inferring W from the
queue, which cuts the error in W severalfold. Its price is that it no longer smooths the queue's readings: a bound
that holds for any N in the range allows a large drift between one reading and the next.
"""
