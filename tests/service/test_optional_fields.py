"""Optional fields of estimates come through single estimates, blocks and replies, given only their declaration."""

from dataclasses import dataclass

import msgpack
import numpy as np
import pytest

from kfstream.native.structs import Matrix
from kfstream.protocol import estimates
from kfstream.protocol.estimates import Form, read_estimate, read_estimates, reply_fields
from kfstream.protocol.measurements import Block
from kfstream.service.stream.packing import EstimatePacker
from kfstream.timeline.records import Results
from kfstream.timeline.results import add_optional

OPTIONAL = {"weights": ["a", "b"], "depth": []}
EXPECTED = [({"a": 1, "b": 2}, 7, None), ({"a": 3, "b": 4}, None, None), ({"a": 5, "b": 6}, 9, None)]


@dataclass(slots=True, eq=False)
class WiderEstimate(estimates.Estimate):
    weights: dict | None = None
    depth: float | None = None
    unused: float | None = None


class WiderResults(Results):
    weights: Matrix
    depth: Matrix


@pytest.fixture
def out(monkeypatch):
    monkeypatch.setattr(estimates, "Estimate", WiderEstimate)
    for name, form in {"weights": Form.MAP, "depth": Form.NUMBER, "unused": Form.NUMBER}.items():
        monkeypatch.setitem(estimates.FORMS, name, form)
    out = WiderResults(3, 2).with_optional(OPTIONAL)
    out.count, out.metadata[:], out.x[:], out.P[:], out.nis[:] = 3, 0, 1, 2, 3
    out.with_optional_values = 3
    out.weights[:], out.depth[:, 0] = [[1, 2], [3, 4], [5, 6]], [7, np.nan, 9]
    return out


def decoded(messages):
    return [each for message in messages for each in read_estimates(msgpack.unpackb(message))]


def optional_of(estimates):
    return [(each.weights, each.depth, each.unused) for each in estimates]


def test_in_single_estimates(out):
    packer, metadata = EstimatePacker(2, ["y"]), out.metadata[0].tolist()
    one_by_one = [packer.moments_of(out.x[row], out.P[row], out, row) for row in range(3)]
    assert list(packer.moments(out)) == one_by_one
    assert optional_of(decoded(packer.pack("m", metadata, each, 3, None) for each in one_by_one)) == EXPECTED


def test_in_a_block(out):
    block = Block("y", np.zeros(3, np.int64), np.zeros(3), None)
    message = EstimatePacker(2, ["y"]).block("m", 0, block, out, slice(3))
    assert optional_of(decoded([message])) == EXPECTED


def test_in_replies(out):
    given = [WiderEstimate("m", 0, 0, out.x[row], out.P[row], "updated") for row in range(3)]
    replies = [reply_fields(add_optional(each, out, row)) for row, each in enumerate(given)]
    assert optional_of(map(read_estimate, replies)) == EXPECTED
    assert "unused" not in replies[0]


def test_a_field_that_the_kernel_cannot_write_is_refused():
    with pytest.raises(AttributeError, match="depth"):
        Results(3, 2).with_optional({"depth": []})
