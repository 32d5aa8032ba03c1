from collections import Counter

import pytest
from scipy.stats import binomtest, kstest

from kfstream.errors import KfstreamError
from kfstream_sensors import Link, Sample

SENT = [Sample(n * 10**7, "s", 0.0, {}, {"x": 0.0}, n, noise=0.5) for n in range(5000)]


def received(**faults):
    return [sample for _, sample in Link(**faults).deliver(SENT)]


def plausible(count, probability):
    return binomtest(count, len(SENT), probability).pvalue > 0.001


def test_the_default_link_is_perfect():
    assert list(Link().deliver(SENT)) == [(sample.t_ns, sample) for sample in SENT]


def test_loss():
    assert plausible(len(SENT) - len(received(loss=0.2)), 0.2)


def test_outages_end_each_cycle():
    assert received(outage=1, outage_every=4) == [sample for sample in SENT if sample.n % 400 < 300]


def test_delay_and_jitter_reorder_but_keep_the_stamps():
    times, samples = zip(*Link(delay=0.1, jitter=0.05).deliver(SENT), strict=True)
    assert list(times) == sorted(times)
    assert list(samples) != SENT == sorted(samples)
    transit = [(at - sample.t_ns) / 1e9 for at, sample in zip(times, samples, strict=True)]
    assert kstest(transit, "uniform", (0.1, 0.05)).pvalue > 0.001


def test_duplicates_repeat_the_counter():
    copies = Counter(Counter(sample.n for sample in received(duplicates=0.1)).values())
    assert set(copies) == {1, 2}
    assert plausible(copies[2], 0.1)


def test_outliers_move_the_reading_either_way():
    readings = Counter(sample.z for sample in received(outliers=0.1, outlier_size=8))
    assert set(readings) == {-4, 0, 4}
    assert plausible(readings[4] + readings[-4], 0.1)


@pytest.mark.parametrize("faults", [{"loss": 5}, {"outage": 10}, {"jitter": -1}])
def test_bad_settings_are_named(faults):
    with pytest.raises(KfstreamError, match=next(iter(faults))):
        Link(**faults)
