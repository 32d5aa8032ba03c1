"""The bundled `seasonal`, against statsmodels and on a series of known parts."""

import numpy as np
import pytest
from pytest import approx

import kfstream
from experiments import seasonal


def test_it_matches_statsmodels_on_the_co2_series():
    params = {"season": 31557600, "noise": 0.3, "level_drift": 0.8, "trend_drift": 0.07, "season_drift": 0.02}
    assert max(seasonal.differences(params).values()) < 1e-3


@pytest.mark.slow
def test_fit_finds_the_noise_of_the_co2_series():
    assert seasonal.fitted()["noise"] == approx(0.3, abs=0.01)


@pytest.mark.parametrize(("season", "scale"), [(0.02, 1e-9), (86400, 1), (3e7, 1e12)])
def test_it_parts_a_series_of_any_season_and_scale(season, scale):
    random = np.random.default_rng(0)
    turns = np.sort(random.uniform(0, 12, 600))
    wave = 5 * np.sin(2 * np.pi * turns) + 2 * np.cos(6 * np.pi * turns + 1)
    value = scale * (1000 + 3 * turns + wave + random.normal(0, 0.3, 600))
    log = {"t": turns * season, "value": value}
    track = kfstream.replay("seasonal", log, params={"season": season}, time_unit="s")
    assert track.x[-1, :2] / scale == approx([1000 + 3 * turns[-1], 3], abs=0.3)
    assert track.outputs["seasonal"][-100:] / scale == approx(wave[-100:], abs=0.4)
