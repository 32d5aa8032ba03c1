"""The bundled `seasonal` against statsmodels, on the CO2 at Mauna Loa."""

import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kfstream
from experiments.common import table
from experiments.fitting import run_fit

_WEEK = 7 * 86400
_START = 52  # weeks in which the states are still nearly unknown


def series() -> dict[str, Any]:
    values = co2.load().data["co2"].to_numpy()
    return {"t": np.arange(len(values)) * float(_WEEK), "value": values}


def _units(params: dict[str, float]) -> Any:
    """Of the peer's states in ours. Its trend is for a week."""
    return np.array([1, params["season"] / _WEEK, *[1] * 6])


def _peer(values: Any, params: dict[str, float]) -> Any:
    """With our prior. A wide one stands for the unknown level, so the first reading does not count."""
    waves = [{"period": params["season"] / _WEEK, "harmonics": 3}]
    peer = UnobservedComponents(values, "local linear trend", freq_seasonal=waves)
    variances = kfstream.Filter("seasonal", params=params).estimate.P.diagonal().clip(max=1e10)
    peer.ssm.initialize_known(values[0] * np.eye(8)[0], np.diag(variances / _units(params) ** 2))
    peer.loglikelihood_burn = 1
    return peer


def _variances(params: dict[str, float]) -> Any:
    """For one week, in the order of statsmodels."""
    share = _WEEK / params["season"]
    drifts = np.square([params["level_drift"], params["trend_drift"] * share, params["season_drift"]])
    return np.array([params["noise"] ** 2, *(drifts * share)])


def differences(params: dict[str, float]) -> dict[str, float]:
    """The largest in each part, in ppm, with the same noise in both; and that of the log-likelihoods."""
    log = series()
    theirs, found = _peer(log["value"], params).smooth(_variances(params)), {}
    for name, states in (("Filtered", theirs.filtered_state), ("Smoothed", theirs.smoothed_state)):
        track = kfstream.replay("seasonal", log, params=params, smooth=name == "Smoothed", time_unit="s")
        found[f"{name} states"] = float(np.abs(track.x - states.T * _units(params))[_START:].max())
    return found | {"Log-likelihood": float(abs(track.summary["log_likelihood"] - theirs.llf))}


def fitted() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder) / "co2.csv", series()
        np.savetxt(path, np.c_[log["t"], log["value"]], delimiter=",", header="t,value", comments="")
        params: dict[str, float] = tomllib.loads(run_fit("seasonal", path, "--time-unit", "s"))["params"]
    return params


def section(data: Path) -> str:
    params = fitted()
    peer = _peer(series()["value"], params)
    theirs = peer.fit(ours := _variances(params), method="powell", disp=False).params
    rows = [
        [name, *each.tolist(), f"{peer.loglike(each):.2f}"]
        for name, each in (("`kfstream fit`", ours), ("statsmodels", theirs))
    ]
    return f"""## A trend and a season

The weekly CO₂ at Mauna Loa from 1958 to 2001, as statsmodels ships it (Keeling and Whorf; public domain). The peer is
its `UnobservedComponents`, with a local linear trend and three harmonics. `fit` starts from the
bundled values. statsmodels searches on from its result, and gives the log-likelihood of both. The variances are for
one week.

{table(["Learnt by", "Reading", "Level", "Trend", "Season", "Log-likelihood"], rows)}

With our values in both, these are the largest differences, for the states after the first year. They are not
zero because the trend of `seasonal` drifts all through a week, and that of statsmodels at its end.

{table(["In", "Difference (states in ppm)"], differences(params).items())}
"""
