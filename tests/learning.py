"""`fit` without its command, and the simplest model for it."""

import numpy as np

from kfstream.analysis.fit import fit
from kfstream.analysis.unknowns import find_unknowns
from kfstream.loading import compile_model
from kfstream.offline.formats.settings import read_settings
from kfstream.offline.mapping.logs import MappedLogs


def learn(model, params=(), fixed=(), t=None, **columns):
    """The result, and its values by label."""
    compiled = compile_model(model)
    unknowns = find_unknowns(compiled, params, fixed)
    columns["t"] = np.arange(len(next(iter(columns.values()))), dtype=float) if t is None else t
    with MappedLogs(compiled.spec, columns, read_settings(None, time="t", time_unit="s")) as logs:
        result = fit(compiled, unknowns, logs, lambda *_: None)
    return result, {
        e.label: result.values[e.param] * unknowns.shown_as.get(e.param, 1) for e in unknowns.each
    }


def level(Q=1.0, R=1.0, P=1e9, sensors="y", **more):
    return {
        "states": ["level"],
        "initial": {"x": [0], "P": P},
        "dynamics": {"rate": [0], "Q": Q},
        "sensors": {name: {"h": ["level"], "R": R, **more} for name in sensors},
    }
