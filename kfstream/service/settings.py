"""What a service, or one shard of it, is told at its start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from kfstream.limits import Limits
from kfstream.protocol.sharding import Share
from kfstream.service.access import Access
from kfstream.service.journal import Retention
from kfstream.store.interface import Data, Layout, Store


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
    share: Share = field(default_factory=Share)
    data_name: str = ""
    open_store: Callable[[], Store] | None = None

    def for_shard(self, data: Data | None, layout: Layout, shard: int) -> "Settings":
        return replace(
            self,
            share=Share(shard, layout.shards),
            retention=Retention(max(1, self.retention.size // layout.shards), self.retention.age),
            data_name=data.name if data else "",
            open_store=data.opener(layout, shard) if data else None,
        )
