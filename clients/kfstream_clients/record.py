"""`kfstream record`: the live stream as a log."""

import json
import logging
import math
import signal
import sys
import time
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TextIO

from kfstream import Client, Estimate, LogError, Subscription
from kfstream.stamps import read_duration, to_ns
from kfstream_clients.strict_json import estimated_fields

_log = logging.getLogger("kfstream.record")
_FLUSH_EVERY_S = 0.2


def record_stream(output: Path, prefix: str, seconds: float | None, address: str) -> None:
    if output.suffix.lower() in (".csv", ".tsv", ".parquet", ".gz"):
        raise LogError(f"{output}: a recording is JSON Lines; end the name with .jsonl")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Client(address) as client:
        estimates = client.subscribe(prefix)
        try:
            with (
                nullcontext(sys.stdout) if str(output) == "-" else output.open("x", encoding="utf-8") as file
            ):
                _log.info("recording; Ctrl-C stops")
                _copy(client, estimates, file, time.monotonic() + (math.inf if seconds is None else seconds))
        except BrokenPipeError:
            raise
        except OSError as error:
            raise LogError(f"cannot write {output}: {error.strerror}") from None


def _offset_ns(client: Client, model: str, sensor: str | None) -> int:
    """An estimate echoes a stamp with its sensor's offset added, and a replay would add that again."""
    offset = client.models()[model]["sensors"].get(sensor, {}).get("offset", 0)
    return to_ns(read_duration(offset) if isinstance(offset, str) else offset)


def _copy(client: Client, estimates: Subscription[Estimate], file: TextIO, deadline: float) -> None:
    last_seq: dict[str, int] = {}
    offset_of = cache(partial(_offset_ns, client))
    written = missed = 0
    flush_at = 0.0
    with suppress(KeyboardInterrupt):
        while (now := time.monotonic()) < deadline:
            if now >= flush_at:
                file.flush()
                flush_at = now + _FLUSH_EVERY_S
            if (estimate := estimates.get(min(flush_at, deadline) - now)) is None:
                continue
            missed += max(estimate.seq - last_seq.get(estimate.id, estimate.seq) - 1, 0)
            last_seq[estimate.id] = estimate.seq
            if estimate.reading_t_ns is not None:  # else it is a prediction during a silence
                estimate.reading_t_ns -= offset_of(estimate.id.partition("/")[0], estimate.sensor)
                file.write(json.dumps(_line(estimate)) + "\n")
                written += 1
    _log.info("recorded %d measurement(s)", written)
    if missed:
        _log.warning("%d estimate(s) were missed; `kfstream export` has all that the service stored", missed)


def _line(estimate: Estimate) -> dict[str, Any]:
    measured = {name: getattr(estimate, name) for name in ("sensor", "z", "R", "u", "params", "truth", "n")}
    result = {name: getattr(estimate, name) for name in ("seq", "t_ns", "status", "nis", "health")}
    return (
        {"id": estimate.id, "t_ns": estimate.reading_t_ns}
        | {name: value for name, value in measured.items() if value is not None}
        | {"estimate": result | estimated_fields(estimate)}
    )
