"""Prometheus metrics. Without `--metrics` the library is not even loaded."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from kfstream.errors import ServiceError
from kfstream.service.core import Core

_BUCKETS = [digit * 10.0**power for power in range(-5, 1) for digit in (1, 2.5, 5)]


class Metrics:
    def __init__(self, core: Core) -> None:
        self._core, self._registry = core, CollectorRegistry()
        self.on_turn = self._histogram(
            "kfstream_latency_seconds", "From reading a group of messages to publishing its estimates."
        )
        self.on_commit = self._histogram("kfstream_journal_commit_seconds", "The time of each synced commit.")
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def _histogram(self, name: str, meaning: str) -> Callable[[float], None]:
        return Histogram(name, meaning, buckets=_BUCKETS, registry=self._registry).observe

    def collect(self) -> Iterator[Metric]:
        """Runs in the web server's thread, so it only reads."""
        registry = self._core.registry
        outcomes = registry.outcomes()
        yield GaugeMetricFamily(
            "kfstream_held", "Measurements that wait for a jump to be confirmed.", outcomes.pop("held")
        )
        measurements = CounterMetricFamily(
            "kfstream_measurements", "Measurements, by outcome.", labels=["outcome"]
        )
        instances = GaugeMetricFamily("kfstream_instances", "Filters, by health.", labels=["health"])
        for family, counts in ((measurements, outcomes), (instances, registry.health())):
            for label, count in counts.items():
                family.add_metric([label], count)
            yield family
        yield GaugeMetricFamily("kfstream_models", "Models.", len(registry.hosts))
        backlog = sum(list(self._core.intake.backlog.rows.values()))
        yield GaugeMetricFamily("kfstream_backlog_rows", "Measurements that wait for slow filters.", backlog)
        if journal := self._core.journal_stats():
            yield GaugeMetricFamily(
                "kfstream_journal_bytes", "The size of the stored journal.", journal["bytes"]
            )
            yield GaugeMetricFamily(
                "kfstream_journal_unstored_bytes", "Input not yet on disk.", journal["unstored_bytes"]
            )
            yield GaugeMetricFamily(
                "kfstream_journal_failing", "1 while the store cannot be written.", bool(journal["error"])
            )
            yield CounterMetricFamily(
                "kfstream_journal_failures", "Commits that failed.", journal["failures"]
            )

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
