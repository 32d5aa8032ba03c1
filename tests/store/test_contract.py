"""What the service relies on in any store."""

from contextlib import closing

import pytest

from kfstream.store.interface import Commit, StoreError
from kfstream.store.sqlite import SqliteStore


@pytest.fixture(params=["sqlite"])
def opened(tmp_path):
    return lambda serving=True: closing(SqliteStore(tmp_path / "data", serving))


def test_commits_come_back_in_order_with_the_newest_of_each_part(opened):
    with opened() as store:
        store.commit(Commit(1, b"one", {("a", "x"): b"1", ("a", "y'; --"): b"2", ("b", "x"): b"3"}))
        store.commit(Commit(2, b"lost"))
        store.commit(Commit(2, b"two", {("a", "x"): None, ("b", "x"): b"4"}))
    with opened() as store:
        assert list(store.batches(after=0)) == [(1, b"one"), (2, b"two")]
        assert list(store.batches(after=1)) == [(2, b"two")]
        assert (dict(store.parts("a")), dict(store.parts("b"))) == ({"y'; --": b"2"}, {"x": b"4"})


def test_pruning_keeps_to_its_bounds_and_never_passes_the_snapshot(opened):
    with opened() as store:
        for number in range(1, 11):
            store.commit(Commit(number, bytes(1000)))

        def first_after(*bounds):
            store.prune(*bounds)
            return next(store.batches(after=0))[0]

        assert first_after(10, 10**6, 3600) == 1
        assert first_after(2, 1, 0) == 3
        assert first_after(10, 4500, 3600) == 7
        assert first_after(8, 10**6, 0) == 9


def test_one_server_at_a_time_but_any_number_of_readers(opened):
    with opened() as store:
        store.commit(Commit(1, b"one"))
        with pytest.raises(StoreError, match="another server"):
            opened()
        with opened(serving=False) as reader:
            assert list(reader.batches(after=0)) == [(1, b"one")]
