"""Giving stored data the number of shards that is asked for.

Each old store is brought to a clean stop. Its snapshot is then dealt out to new stores, which come into
being all at once, so a crash on the way leaves the old layout in use.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import pairwise

import msgpack

from kfstream.model.compiled import CompiledModel
from kfstream.protocol.sharding import Share
from kfstream.service.settings import Settings
from kfstream.service.snapshots import Parts, Position, head_part, read_head
from kfstream.service.startup import settle_store
from kfstream.store.interface import Commit, Data, Layout, Store, StoreError
from kfstream.store.opening import open_data, require_layout

_log = logging.getLogger(__name__)
_BYTES_AT_ONCE = 32 << 20
_SECONDS_TO_KEEP_ESTATES = 7 * 86400
_NO_RECORDS = msgpack.packb([])
_Part = tuple[tuple[str, str], bytes]


def arrange(data: Data, shards: int | None, copy_from: str | None, settings: Settings) -> Layout:
    """The layout to serve. Without `shards`, the number stays as it is."""
    current = max(data.layouts(), default=None)
    if copy_from is not None:
        if current:
            raise StoreError(f"{data.name}: holds a store already, so --copy-from is refused; leave it out")
        with closing(open_data(copy_from, serving=False)) as source:
            require_layout(source)
        with closing(open_data(copy_from, serving=True)) as source:
            old = require_layout(source)
            _deal_out(source, old, data, current := Layout(1, shards or old.shards), settings)
    elif current is None:
        current = Layout(1, shards) if shards and shards > 1 else Layout(0, 1)
        with data.drafting(current) as open_new:
            for shard in range(current.shards):
                open_new(shard).close()
    elif shards not in (None, current.shards):
        _deal_out(data, current, data, current := Layout(current.number + 1, shards), settings)
    for (layout, _), (_, replaced_at) in pairwise(data.layouts().items()):
        if time.time() - replaced_at > settings.retention.age:
            data.drop(layout)
    return current


def _deal_out(source: Data, old: Layout, target: Data, new: Layout, settings: Settings) -> None:
    _log.info("moving from %d shard(s) in %s to %d in %s", old.shards, source.name, new.shards, target.name)
    # A crash in the middle of `put_model` can leave the others behind the first.
    models: Sequence[CompiledModel] = ()
    for shard in range(old.shards):
        models = settle_store(settings.for_shard(source, old, shard), models)
    with target.drafting(new) as open_new:
        for shard in range(new.shards):
            with closing(open_new(shard)) as store:
                _fill(store, Share(shard, new.shards), source, old, settings)


def _fill(store: Store, share: Share, source: Data, old: Layout, settings: Settings) -> None:
    position, outcomes = Position(), Counter[str]()
    keys: dict[str, set[str]] = {"model": set(), "instance": set(), "estate": set()}
    gathered: Parts = {}
    size, store_id = 0, None
    for old_share in filter(share.overlaps, (Share(shard, old.shards) for shard in range(old.shards))):
        with closing(source.opener(old, old_share.shard)()) as old_store:
            # Totals include filters that are gone, so they cannot be divided by id. They go to one heir whole.
            if old_share.shard * share.of // old.shards == share.shard:
                old_head = read_head(old_store) or {}
                outcomes.update(old_head["outcomes"])
                if old_share.shard == 0:  # the first shard's identity is the service's
                    store_id = old_head["store"]
            for (kind, key), part in _inherited(old_store, old_share, share):
                gathered[kind, key], size = part, size + len(part)
                keys[kind].add(key)
                if size > _BYTES_AT_ONCE:
                    position.batch += 1
                    store.commit(Commit(position.batch, _NO_RECORDS, gathered))
                    gathered, size = {}, 0
    position.batch += 1
    head = head_part(
        store_id, position, settings.limits, dict(outcomes), [len(keys["model"]), len(keys["instance"]), 0]
    )
    store.commit(Commit(position.batch, _NO_RECORDS, gathered | head))


def _inherited(store: Store, old_share: Share, share: Share) -> Iterator[_Part]:
    yield from ((("model", name), part) for name, part in store.parts("model"))
    yield from ((("instance", id), part) for id, part in store.parts("instance") if share.holds(id))
    now = time.time()
    for key, part in store.parts("estate"):
        estate = msgpack.unpackb(part)
        if now - estate["left"] < _SECONDS_TO_KEEP_ESTATES and share.overlaps(Share(*estate["share"])):
            yield ("estate", key), part
    sessions = [part for _, part in store.parts("session")]
    estate = {"share": list(old_share), "left": now, "sessions": sessions}
    yield ("estate", f"{old_share.shard} of {old_share.of} at {now}"), msgpack.packb(estate)
