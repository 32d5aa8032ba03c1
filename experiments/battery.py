"""The bundled `battery` on drive cycles of a real cell, each left out of the fit of the tables."""

import tempfile
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

import kfstream
from experiments.common import rms, table
from experiments.fitting import run_fit

WARM, COLD = ("25C_cycle1", "25C_cycle2", "25C_us06"), ("10C_cycle1", "0C_cycle1")
_RESISTANCES = {"r0": 0.03, "r_fast": 0.01, "r_medium": 0.01, "r_slow": 0.01}
_FLAGS = [
    *("--apart", "--fix=Q", "--fix=R"),
    *(f"--assume={each}" for each in ("tester=1", "wander=0", "noise=0.11", "load_noise=0.015")),
    *(f"--param={name}" for name in ("ocv", *_RESISTANCES)),
]
_BIAS, _SETTLING = 0.025, 300


def learnt(folder: Path, cycles: Sequence[str]) -> dict[str, Any]:
    """From flat resistances and the slow discharge, so that nothing of the other cycles is in the result."""
    model = kfstream.load_model("battery").to_dict()
    tables, slow = model["tables"], np.genfromtxt(folder / "ocv_25C.csv", delimiter=",", names=True)
    tables["ocv"]["values"] = np.interp(tables["ocv"]["x"], slow["soc"], slow["v_discharge"]).tolist()
    for name, ohms in _RESISTANCES.items():
        tables[name]["values"] = np.full_like(tables[name]["values"], ohms).tolist()
    with tempfile.TemporaryDirectory() as scratch:
        (start := Path(scratch) / "battery.toml").write_text(tomlkit.dumps(model))
        return tomllib.loads(run_fit(start, *(folder / f"{cycle}.csv" for cycle in cycles), *_FLAGS))


def errors(model: Any, folder: Path, cycle: str) -> list[float]:
    """The RMSE in points of charge: from full, from the middle of the log, and from half the charge."""
    log, found = np.genfromtxt(folder / f"{cycle}.csv", delimiter=",", names=True), []
    for start in (0, len(log) // 2, np.argmax(log["soc"] <= 0.5)):
        part = log[start:]
        columns = {name: part[name] for name in ("t", "voltage", "temp")}
        track = kfstream.replay(model, columns | {"current": part["current"] + _BIAS})
        found.append(100 * float(rms((track.x[:, 0] - part["soc"])[part["t"] > part["t"][0] + _SETTLING])))
    return found


def left_out(folder: Path, cycle: str) -> list[float]:
    return errors(learnt(folder, [each for each in WARM + COLD if each != cycle]), folder, cycle)


def section(data: Path) -> str:
    folder = data / "battery"
    rows = [[cycle, "left out", *left_out(folder, cycle)] for cycle in (*WARM, COLD[0])]
    rows += [[cycle, "in the fit", *errors("battery", folder, cycle)] for cycle in COLD]
    return f"""## A battery's charge

Drive cycles of one cell, from P. Kollmeyer's "Panasonic 18650PF Li-ion Battery Data" (Mendeley Data V1, 2018,
doi:10.17632/wykht8y7tg.1, CC BY 4.0), resampled to 1 s. `battery` is told nothing of the start, and its current is
{_BIAS * 1000:g} mA too high. The score is the RMSE against the tester's count, in points of charge,
after the first {_SETTLING} s.

For a cycle that is left out, `fit` learns the tables afresh from the other four. The model's noise and time constants
were chosen with all five in view. There is only one cycle at each cold temperature, so the one at 10 °C is left out
with its temperature, and the one at 0 °C cannot be.

{table(["Cycle", "It was", "From full", "From the middle of the log", "From half the charge"], rows)}
"""
