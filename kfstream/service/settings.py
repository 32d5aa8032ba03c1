"""What a service, or one shard of it, is told at its start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from kfstream.limits import Limits
from kfstream.protocol.sharding import HashRange
from kfstream.service.durability.journal import Retention
from kfstream.service.net.access import Access
from kfstream.store.interface import ShardLayout, Store, StoreSet


@dataclass(frozen=True, kw_only=True)
class Settings:
    host: str
    port: int
    subscribe: Sequence[str]
    retention: Retention
    limits: Limits
    expire: float | None
    replace: bool
    access: Access | None
    metrics: tuple[str, int] | None
    hash_range: HashRange = field(default_factory=HashRange)
    data_name: str = ""
    open_store: Callable[[], Store] | None = None

    def for_shard(self, data: StoreSet | None, layout: ShardLayout, shard: int) -> "Settings":
        return replace(
            self,
            hash_range=HashRange(shard, layout.shards),
            retention=Retention(max(1, self.retention.size // layout.shards), self.retention.age),
            data_name=data.name if data else "",
            open_store=data.opener(layout, shard) if data else None,
        )
