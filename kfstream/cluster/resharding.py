"""Changing the number of shards of stored data.

Each old store gets a final snapshot, whose parts are copied to the new stores. Those appear all at once,
so a crash on the way leaves the old layout in use.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import pairwise

import msgpack

from kfstream.model.compiled import CompiledModel
from kfstream.protocol.sharding import HashRange
from kfstream.service.durability.snapshots import Parts, Position, head_part, read_head
from kfstream.service.settings import Settings
from kfstream.service.startup import settle_store
from kfstream.store.interface import Commit, ShardLayout, Store, StoreError, StoreSet
from kfstream.store.opening import open_data, require_layout

_log = logging.getLogger(__name__)
_BYTES_AT_ONCE = 32 << 20
_SECONDS_TO_KEEP_SESSIONS = 7 * 86400
_NO_RECORDS = msgpack.packb([])
_Part = tuple[tuple[str, str], bytes]


def arrange(data: StoreSet, shards: int | None, copy_from: str | None, settings: Settings) -> ShardLayout:
    """The layout to serve. Without `shards`, the number stays as it is."""
    current = max(data.layouts(), default=None)
    if copy_from is not None:
        if current:
            raise StoreError(f"{data.name}: holds a store already, so --copy-from is refused; leave it out")
        with closing(open_data(copy_from, serving=False)) as source:
            require_layout(source)
        with closing(open_data(copy_from, serving=True)) as source:
            old = require_layout(source)
            _reshard(source, old, data, current := ShardLayout(1, shards or old.shards), settings)
    elif current is None:
        current = ShardLayout(1, shards) if shards and shards > 1 else ShardLayout(0, 1)
        with data.drafting(current) as open_new:
            for shard in range(current.shards):
                open_new(shard).close()
    elif shards not in (None, current.shards):
        _reshard(data, current, data, current := ShardLayout(current.number + 1, shards), settings)
    for (layout, _), (_, replaced_at) in pairwise(data.layouts().items()):
        if time.time() - replaced_at > settings.retention.age:
            data.drop(layout)
    return current


def _reshard(
    source: StoreSet, old: ShardLayout, target: StoreSet, new: ShardLayout, settings: Settings
) -> None:
    _log.info("moving from %d shard(s) in %s to %d in %s", old.shards, source.name, new.shards, target.name)
    # A crash in the middle of `put_model` can leave the others behind the first.
    models: Sequence[CompiledModel] = ()
    for shard in range(old.shards):
        models = settle_store(settings.for_shard(source, old, shard), models)
    with target.drafting(new) as open_new:
        for shard in range(new.shards):
            with closing(open_new(shard)) as store:
                _fill(store, HashRange(shard, new.shards), source, old, settings)


def _fill(store: Store, new_range: HashRange, source: StoreSet, old: ShardLayout, settings: Settings) -> None:
    position, outcomes = Position(), Counter[str]()
    keys: dict[str, set[str]] = {"model": set(), "instance": set(), "estate": set()}
    gathered: Parts = {}
    size, store_id = 0, None
    for old_range in filter(new_range.overlaps, (HashRange(each, old.shards) for each in range(old.shards))):
        with closing(source.opener(old, old_range.shard)()) as old_store:
            # Totals include filters that are gone, so they cannot be divided by id. One new shard gets them all.
            if old_range.shard * new_range.of // old.shards == new_range.shard:
                old_head = read_head(old_store) or {}
                outcomes.update(old_head["outcomes"])
                if old_range.shard == 0:  # the first shard's identity is the service's
                    store_id = old_head["store"]
            for (kind, key), part in _inherited(old_store, old_range, new_range):
                gathered[kind, key], size = part, size + len(part)
                keys[kind].add(key)
                if size > _BYTES_AT_ONCE:
                    position.batch += 1
                    store.commit(Commit(position.batch, _NO_RECORDS, gathered))
                    gathered, size = {}, 0
    position.batch += 1
    sizes = [len(keys["model"]), len(keys["instance"]), 0]
    head = head_part(store_id, position, settings.limits, dict(outcomes), sizes)
    store.commit(Commit(position.batch, _NO_RECORDS, gathered | head))


def _inherited(store: Store, old_range: HashRange, new_range: HashRange) -> Iterator[_Part]:
    yield from ((("model", name), part) for name, part in store.parts("model"))
    yield from ((("instance", id), part) for id, part in store.parts("instance") if new_range.holds(id))
    now = time.time()
    for key, part in store.parts("estate"):  # the stored name of inherited sessions
        older = msgpack.unpackb(part)
        if now - older["left"] < _SECONDS_TO_KEEP_SESSIONS and new_range.overlaps(HashRange(*older["share"])):
            yield ("estate", key), part
    own = {"share": list(old_range), "left": now, "sessions": [part for _, part in store.parts("session")]}
    yield ("estate", f"{old_range.shard} of {old_range.of} at {now}"), msgpack.packb(own)
