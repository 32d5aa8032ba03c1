"""However a log falls into blocks, what is written is what the whole log gives."""

import json

import numpy as np
import pytest

import kfstream
from kfstream.loading import compile_model
from kfstream.offline.formats import text
from kfstream.offline.formats.settings import LogSettings
from kfstream.offline.mapping.logs import MappedLogs
from kfstream.offline.replay.run import Replay
from marking import slow
from serving import walk

SENSORS = {"y": {"H": [[1]], "R": 1}, "slow": {"H": [[1]], "R": 2, "delay": 0.6}}
DYNAMICS = [{"A": [[0]], "B": [[1]], "Q": 1}, {"F": [[1]], "B": [[1]], "Q": 1, "period": 1}]


def streamed(model, logs, as_arrived):
    rows, blocks = [], []

    def write(t_ns, x, P, more):
        blocks.append(len(t_ns))
        rows.extend(zip(more.get("id", [""] * len(x)), t_ns.tolist(), x[:, 0].tolist(), strict=True))

    compiled = compile_model(model)
    with MappedLogs(compiled.spec, logs, LogSettings()) as mapped:
        summary = Replay(compiled, mapped, as_arrived).stream(write, rows.clear)
    return rows, summary, len(blocks)


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("order", ["sorted", "jittered", "shuffled", "as arrived", "ids come late"])
@pytest.mark.parametrize("fleet", [*slow(False), True])
def test_streaming_gives_the_in_memory_result(dynamics, order, fleet, tmp_path, monkeypatch):
    random, model = (
        np.random.default_rng(0),
        walk("walk", inputs={"u": 0}, dynamics=dynamics, sensors=SENSORS),
    )
    times = 1 + np.cumsum(random.choice([0, 0.25, 0.5], 600))
    records = [
        {
            "t": t,
            "sensor": str(random.choice(list(SENSORS))),
            "z": random.normal(),
            "u": {"u": int(t) % 3},
            "truth": {"level": t},
        }
        | ({"id": str(random.choice(["a", "b"]))} if fleet and (order != "ids come late" or t > 50) else {})
        for t in times.tolist()
    ]
    noise = {"jittered": 1, "as arrived": 2, "shuffled": 1000}.get(order, 0)
    records = [records[i] for i in np.argsort(times + random.uniform(0, noise, 600), kind="stable")]
    parts = [records] if order == "as arrived" else [records[::2], records[1::2]]
    for index, part in enumerate(parts):
        (tmp_path / f"{index}.jsonl").write_text("".join(json.dumps(record) + "\n" for record in part))
    track = kfstream.replay(
        model, [record for part in parts for record in part], as_arrived=order == "as arrived"
    )

    monkeypatch.setattr(text, "_BLOCK_BYTES", 2000)
    rows, summary, blocks = streamed(model, sorted(tmp_path.iterdir()), order == "as arrived")
    ids = [""] * len(track) if track.id is None else track.id
    assert sorted(rows) == sorted(zip(ids, track.t_ns.tolist(), track.x[:, 0].tolist(), strict=True))
    assert summary["outcomes"] == track.summary["outcomes"]
    assert order == "as arrived" or summary["rmse"] == pytest.approx(track.summary["rmse"])
    assert blocks > 10 or order == "shuffled"
