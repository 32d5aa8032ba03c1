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
# The peer starts at zero with a variance of 1e6. Its exact diffuse start loses all its digits on this model.
_OFFSET = 316.0
_START = 104  # weeks in which the states are still nearly unknown


def series() -> dict[str, Any]:
    values = co2.load().data["co2"].to_numpy()
    return {"t": np.arange(len(values)) * float(_WEEK), "value": values}


def _peer(values: Any, season: float) -> Any:
    waves = [{"period": season / _WEEK, "harmonics": 3}]
    peer = UnobservedComponents(values - _OFFSET, "local linear trend", freq_seasonal=waves)
    peer.loglikelihood_burn = _START
    return peer


def _variances(params: dict[str, float]) -> Any:
    """For one week, in the order of statsmodels."""
    share = _WEEK / params["season"]
    drifts = np.square([params["level_drift"], params["trend_drift"] * share, params["season_drift"]])
    return np.array([params["noise"] ** 2, *(drifts * share)])


def differences(params: dict[str, float]) -> dict[str, float]:
    """The largest in each part, in ppm, with the same noise in both; and that of the log-likelihoods."""
    log = series()
    theirs = _peer(log["value"], params["season"]).smooth(_variances(params))
    units = np.array([1, params["season"] / _WEEK, *[1] * 6])
    found = {}
    for name, states in (("Filtered", theirs.filtered_state), ("Smoothed", theirs.smoothed_state)):
        track = kfstream.replay("seasonal", log, params=params, smooth=name == "Smoothed", time_unit="s")
        found[f"{name} states"] = float(
            np.abs(track.x - states.T * units - _OFFSET * np.eye(8)[0])[_START:].max()
        )
    # The two count the readings that find the unknown states differently, so the start is left out.
    start = {key: column[:_START] for key, column in log.items()}
    early = kfstream.replay("seasonal", start, params=params, time_unit="s").summary["log_likelihood"]
    found["Log-likelihood"] = abs(track.summary["log_likelihood"] - early - theirs.llf)
    return found


def fitted() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder) / "co2.csv", series()
        np.savetxt(path, np.c_[log["t"], log["value"]], delimiter=",", header="t,value", comments="")
        params: dict[str, float] = tomllib.loads(run_fit("seasonal", path, "--time-unit", "s"))["params"]
    return params


def section(data: Path) -> str:
    params = fitted()
    peer = _peer(series()["value"], params["season"])
    theirs = peer.fit(ours := _variances(params), method="powell", disp=False).params
    rows = [
        [name, *each.tolist(), f"{peer.loglike(each):.2f}"]
        for name, each in (("`kfstream fit`", ours), ("statsmodels", theirs))
    ]
    return f"""## A trend and a season

The weekly CO₂ at Mauna Loa from 1958 to 2001, as statsmodels ships it (Keeling and Whorf; public domain). The peer is
its `UnobservedComponents`, with a local linear trend and three harmonics. `fit` starts from the
bundled values. statsmodels searches on from its result, and gives the log-likelihood of both after the first two years. The variances are for
one week.

{table(["Learnt by", "Reading", "Level", "Trend", "Season", "Log-likelihood"], rows)}

With our values in both, these are the largest differences after the first two years. They are not zero because the
trend of `seasonal` drifts all through a week, and that of statsmodels at its end.

{table(["In", "Difference (states in ppm)"], differences(params).items())}
"""
