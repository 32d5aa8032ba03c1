"""Prometheus metrics. Without `--metrics` the library is not even loaded."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from kfstream.errors import ServiceError

Counter, Gauge = CounterMetricFamily, GaugeMetricFamily
_BUCKETS = [digit * 10.0**power for power in range(-5, 1) for digit in (1, 2.5, 5)]


class Metrics:
    def __init__(self, totals: Callable[[], dict[str, Any]]) -> None:
        """`totals` gives the fields of `stats`, and is called in the web server's thread."""
        self._totals, self._registry = totals, CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def timers(self) -> list[Callable[[float], None]]:
        """For the seconds of each turn, and of each commit."""
        turn = "kfstream_latency_seconds", "From reading a group of messages to publishing its estimates."
        commit = "kfstream_journal_commit_seconds", "The time of each synced commit."
        both = turn, commit
        return [Histogram(*each, buckets=_BUCKETS, registry=self._registry).observe for each in both]

    def collect(self) -> Iterator[Metric]:
        totals = self._totals()
        if "shards" in totals:
            yield Gauge("kfstream_shards", "Shards.", totals["shards"])
            yield Gauge("kfstream_shards_up", "Shards that are running.", totals["shards_up"])
            yield Counter(
                "kfstream_forwarder_dropped", "Messages that a shard could not take.", totals["dropped"]
            )
        if "outcomes" not in totals:  # a sum without one shard would make the counters seem to be reset
            return
        outcomes = dict(totals["outcomes"])
        yield Gauge(
            "kfstream_held", "Measurements that wait for a jump to be confirmed.", outcomes.pop("held")
        )
        measurements = Counter("kfstream_measurements", "Measurements, by outcome.", labels=["outcome"])
        instances = Gauge("kfstream_instances", "Filters, by health.", labels=["health"])
        for family, counts in ((measurements, outcomes), (instances, totals["health"])):
            for label, count in counts.items():
                family.add_metric([label], count)
            yield family
        yield Gauge("kfstream_models", "Models.", totals["models"])
        yield Gauge("kfstream_backlog_rows", "Measurements that wait for slow filters.", totals["backlog"])
        if journal := totals["journal"]:
            unstored, is_failing = journal["unstored_bytes"], bool(journal["error"])
            yield Gauge("kfstream_journal_bytes", "The size of the stored journal.", journal["bytes"])
            yield Gauge("kfstream_journal_unstored_bytes", "Input not yet on disk.", unstored)
            yield Gauge("kfstream_journal_failing", "1 while the store cannot be written.", is_failing)
            yield Counter("kfstream_journal_failures", "Commits that failed.", journal["failures"])

    @contextmanager
    def served(self, host: str, port: int) -> Iterator[None]:
        try:
            server, _ = start_http_server(port, host, self._registry)
        except OSError as error:
            raise ServiceError(
                "bind", f"--metrics: cannot listen on {host}:{port}: {error.strerror}"
            ) from None
        try:
            yield
        finally:
            server.shutdown()
            server.server_close()
