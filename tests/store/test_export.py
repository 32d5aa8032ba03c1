"""The export of a journal that ends in a crash."""

from contextlib import closing

import msgpack

from kfstream.store import records
from kfstream.store.export import exported_lines
from kfstream.store.interface import Commit, ShardLayout
from kfstream.store.opening import open_data


def send(ticket, seq):
    request = {"op": "send", "id": "walk", "body": {"t": seq}, "session": "s", "seq": seq}
    return records.REQUEST, ticket, msgpack.packb(request)


def test_requests_that_were_stored_but_not_yet_applied_are_exported_once(tmp_path):
    batch = [send(1, seq=1), (records.APPLIED, 1), send(2, seq=1), send(3, seq=2), send(4, seq=2)]
    with closing(open_data(str(tmp_path), serving=True)) as data:
        with data.drafting(ShardLayout(0, 1)) as open_new, closing(open_new(0)) as store:
            store.commit(Commit(1, msgpack.packb(batch)))
        assert list(exported_lines(data, "")) == [{"id": "walk", "t": 1}, {"id": "walk", "t": 2}]
