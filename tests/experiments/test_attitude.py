"""The bundled `imu` on real recordings: one of each kind."""

import numpy as np
import pytest

from experiments import attitude
from references import SHARED

FOLDER = SHARED / "data/broad"


@pytest.mark.slow
@pytest.mark.skipif(not FOLDER.exists(), reason="the BROAD recordings are not in ../shared")
def test_it_beats_vqf_and_knows_its_error():
    peer = attitude.vqf_scores(FOLDER)
    trials = [trial for trial in peer if trial[:2] in ("08", "15", "21", "28", "34")]
    total, inclination, expected = np.array([attitude.score(FOLDER / f"{each}.parquet") for each in trials]).T
    assert all(total < [peer[trial][0] for trial in trials])
    assert total.mean() <= 2.3
    assert inclination.mean() < np.mean([peer[trial][1] for trial in trials])
    assert 0.5 < total.mean() / expected.mean() < 2
