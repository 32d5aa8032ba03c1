"""Work that is put off keeps its order."""

import math

import msgpack

from kfstream.limits import Limits
from kfstream.protocol.sharding import HashRange
from kfstream.service.core import Core
from kfstream.service.durability.recovery import redo_request
from serving import walk


def test_interleaved_filters_each_keep_their_order_in_the_backlog():
    estimates, ids, stamps = [], ["walk/a", "walk/b", "walk/c"], range(400, 0, -1)
    core = Core(Limits(), lambda topic, body: estimates.append(msgpack.unpackb(body)), None, HashRange())
    redo_request(core, msgpack.packb({"op": "put_model", "model": walk("walk")}))
    for t_ns in stamps:  # each goes before all the others, which is slow
        for id in ids:
            core.receive([id.encode(), msgpack.packb({"t_ns": t_ns, "z": 0})])
    core.intake.flush()
    assert core.totals()["backlog"] > 100
    core.intake.backlog.work(math.inf)
    for id in ids:
        assert [each["reading_t_ns"] for each in estimates if each["id"] == id] == list(stamps)
