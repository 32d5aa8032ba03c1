"""The benchmarks compare like with like. Nothing is timed here."""

import pytest

from benchmarks import in_process, peers
from benchmarks.problems import PLANE, dense


@pytest.mark.parametrize("problem", [PLANE, dense(5, 3), dense(15, 6)], ids=lambda each: len(each.A))
@pytest.mark.parametrize("peer", [peers.filterpy, peers.statsmodels])
def test_a_peer_gives_our_answers_and_other_readings_would_show(problem, peer):
    z = problem.readings(200)
    ours = in_process.replaying(problem, in_process.times(200), z)
    peers.check_agreement("the peer", ours, peer(problem, z))
    with pytest.raises(AssertionError, match="disagrees"):
        peers.check_agreement("the peer", ours, peer(problem, z + 1e-4))
