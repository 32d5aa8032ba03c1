"""The hash, and the splitting of blocks."""

from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from kfstream.protocol.sharding import HashRange, shard_of, split_body


def test_the_hash_never_changes():
    # 0xCBF43926 is the published check value of CRC-32.
    place = Fraction(0xCBF43926 * 2654435761, 2**32) % 1
    for shards in (1, 2, 3, 8, 256, 2**32):
        assert shard_of(b"123456789", shards) == int(place * shards)


@pytest.mark.parametrize("shards", [2, 3, 4, 16])
@pytest.mark.parametrize("form", ["cart/%d", "bench/%d", "cart/unit-%06d", "cart/%d/left"])
@pytest.mark.parametrize("keys", [1000, 10_000])
def test_numbered_keys_spread_as_evenly_as_chance(keys, form, shards):
    counts = Counter(shard_of((form % key).encode(), shards) for key in range(keys))
    assert chisquare([counts[shard] for shard in range(shards)]).pvalue > 0.001


@given(st.integers(1, 12), st.integers(1, 12))
@settings(derandomize=True)
def test_shares_overlap_where_their_ranges_do(old, new):
    for a, b in np.ndindex(old, new):
        common = min(Fraction(a + 1, old), Fraction(b + 1, new)) - max(Fraction(a, old), Fraction(b, new))
        assert HashRange(a, old).overlaps(HashRange(b, new)) == (common > 0)


@given(st.lists(st.text("abé7", min_size=1, max_size=3), min_size=1, max_size=30), st.integers(1, 5))
@settings(derandomize=True)
def test_each_row_of_a_block_goes_once_and_in_order_to_its_shard(keys, shards):
    z = np.arange(2.0 * len(keys)).reshape(-1, 2)
    body = {"sensor": "s", "t_ns": np.arange(len(keys)).tobytes(), "z": z.tobytes(), "keys": keys}
    parts = split_body("m", body, shards)
    for shard in range(shards):
        rows = [row for row, key in enumerate(keys) if HashRange(shard, shards).holds(f"m/{key}")]
        own = {"t_ns": np.array(rows).tobytes(), "z": z[rows].tobytes(), "keys": [keys[row] for row in rows]}
        assert parts.get(shard) == (body | own if rows else None)
