"""The bundled `battery`, on a simulated cell and on a real one."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import kfstream
from experiments import battery
from references import SHARED

RECORDINGS = SHARED / "data" / "battery"
needs_recordings = pytest.mark.skipif(
    not RECORDINGS.exists(), reason="the cell's cycles are not in ../shared"
)


def cell(start, current):
    """The charge and the voltage at 25 degrees, for a current in each second."""
    tables = kfstream.load_model("battery").to_dict()["tables"]
    soc = start - np.cumsum(current) / 3600 / 2.99732
    voltage = np.interp(soc, tables["ocv"]["x"], tables["ocv"]["values"])
    for name, seconds in (("r0", 1e-3), ("r_fast", 7), ("r_medium", 40), ("r_slow", 470)):
        ohms = RegularGridInterpolator((tables[name]["x"], tables[name]["y"]), tables[name]["values"])
        fading = -np.diff(np.exp(-np.arange(len(soc) + 1) / seconds))
        voltage -= ohms((soc.clip(0.1, 1), 25)) * np.convolve(current, fading)[: len(soc)]
    return soc, voltage


@pytest.mark.parametrize(("start", "amperes"), [(1, 1), (0.7, 1), (0.45, 0.5), (0.5, 0), (0.12, 0)])
def test_it_finds_any_charge_and_stays_ok(start, amperes):
    random = np.random.default_rng(0)
    current = amperes * np.repeat(random.uniform(0, 3, 150), 10)
    soc, voltage = cell(start, current)
    voltage, running = np.round(random.normal(voltage, 0.0003), 3), kfstream.Filter("battery")
    estimates = [
        running.observe(t=t, z=voltage[t], u={"current": current[t] + 0.02}) for t in range(len(soc))
    ]
    assert {each.health for each in estimates} == {"ok"}
    assert abs(estimates[-1].x[0] - soc[-1]) < min(0.01, 2 * estimates[-1].P[0, 0] ** 0.5)


def test_a_gap_in_which_the_cell_was_charged_is_no_loss():
    t = np.append(np.arange(900), 20_000 + np.arange(900))
    voltage = np.concatenate([cell(start, np.zeros(900))[1] for start in (0.4, 0.9)])
    log = {"t": t, "current": 0 * t, "voltage": np.random.default_rng(0).normal(voltage, 0.002)}
    assert kfstream.replay("battery", log).x[-1, 0] == pytest.approx(0.9, abs=0.02)


def test_the_higher_voltage_of_a_long_charge_does_not_mislead_it():
    current = np.repeat([0, -1.0], [1000, 4000])
    soc, voltage = cell(0.4, current)
    log = {"t": np.arange(5000), "current": current, "voltage": voltage + np.clip(soc - 0.4, 0, 0.1)}
    assert kfstream.replay("battery", log).x[-1, 0] == pytest.approx(soc[-1], abs=0.01)


@needs_recordings
def test_the_bundled_tables_follow_a_real_cell():
    assert max(battery.errors("battery", RECORDINGS, "25C_us06")) < 0.5


@needs_recordings
@pytest.mark.slow
def test_it_is_within_half_a_point_on_a_cycle_that_is_left_out_of_the_fit():
    assert max(battery.left_out(RECORDINGS, "25C_cycle2")) < 0.5
