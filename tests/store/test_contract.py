"""What the service relies on in any store."""

from contextlib import closing, contextmanager

import pytest

from kfstream.store.interface import Commit, ShardLayout, StoreError
from kfstream.store.opening import open_data


@pytest.fixture(params=[ShardLayout(0, 1), ShardLayout(1, 2)], ids=["single", "shard"])
def opened(location, request):
    with closing(open_data(location, serving=True)) as data, data.drafting(request.param) as open_new:
        open_new(0).close()

    @contextmanager
    def open_store(serving=True):
        with closing(open_data(location, serving)) as data, closing(data.opener(request.param, 0)()) as store:
            yield store

    return open_store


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
        with pytest.raises(StoreError, match="another server"), opened():
            pass
        with opened(serving=False) as reader:
            assert list(reader.batches(after=0)) == [(1, b"one")]


def test_pruning_does_not_overtake_a_reader(opened):
    with opened() as store:
        for number in range(1, 121):
            store.commit(Commit(number, b"batch"))
        with opened(serving=False) as reader:
            batches = reader.batches(after=0)
            next(batches)
            store.prune(120, 1, 0)
            assert [number for number, _ in batches] == list(range(2, 121))


def test_many_rows_and_long_keys_come_back_whole(opened):
    parts = {("a", f"é{key}" + "x" * (9000 if key == 7 else 0)): b"%d" % key for key in range(2500)}
    with opened() as store:
        for number in range(1, 121):
            store.commit(Commit(number, b"%d" % number, parts if number == 1 else {}))
        assert list(store.batches(after=0)) == [(number, b"%d" % number) for number in range(1, 121)]
        assert {("a", key): part for key, part in store.parts("a")} == parts


def test_a_layout_exists_whole_or_not_at_all_and_its_stores_are_apart(location):
    def fill(data, layout, word, then=lambda: None):
        with data.drafting(layout) as open_new:
            for shard in range(layout.shards):
                with closing(open_new(shard)) as store:
                    store.commit(Commit(1, b"batch", {("a", word): b"%d" % shard}))
            then()

    with closing(open_data(location, serving=True)) as data:
        fill(data, ShardLayout(0, 1), "first")
        with pytest.raises(ZeroDivisionError):
            fill(data, ShardLayout(1, 3), "cut off", lambda: 1 / 0)
        assert list(data.layouts()) == [ShardLayout(0, 1)]
        fill(data, ShardLayout(1, 2), "second")
        assert list(data.layouts()) == [ShardLayout(0, 1), ShardLayout(1, 2)]
        data.drop(ShardLayout(0, 1))
        assert list(data.layouts()) == [ShardLayout(1, 2)]
        with closing(data.opener(ShardLayout(1, 2), 1)()) as store:
            assert list(store.parts("a")) == [("second", b"1")]
