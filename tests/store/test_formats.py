"""A store of each released format must open for ever. Never write one of these again.

When FORMAT rises, add its stores by running this file, with tests/ on PYTHONPATH.
"""

import json
import math
import shutil
import sqlite3
import subprocess
import time
from contextlib import closing
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import kfstream
from database import Postgres, execute
from kfstream.store.interface import FORMAT
from kfstream.timeline.saving import Restorer, layout_of
from marking import slow
from serving import Service, command, walk

HERE = Path(__file__).parent
MODELS = [
    walk("walk", params={"r": 1}, sensors={"y": {"H": [[1]], "R": "r", "gate": 0.9999}}),
    walk(
        "rich",
        filter="robust",
        adaptive=True,
        inputs={"u": 0},
        dynamics={"rate": ["delay(u, 0.5) - 2*level - delay(level, 0.2)"], "Q": 1},
        uncertainty={"M": [[1]], "E": [[0.3]]},
        stream={"timeout": 1e6},
    ),
]
# From format 2: states that are unknown, a bank of headings, and a filter that waits for a first value.
SINCE_2 = [
    {
        "name": "vehicle",
        "states": ["east", "north", "heading", "speed"],
        "angles": ["heading"],
        "initial": {"x": [0, 0, 0, 0], "P": [math.inf, math.inf, math.inf, 100]},
        "dynamics": {"rate": ["speed*cos(heading)", "speed*sin(heading)", 0, 0], "Q": 0.1},
        "sensors": {"gps": {"h": ["east", "north"], "R": 1}, "speedometer": {"h": ["speed"], "R": 1}},
    },
    walk("waiting", inputs={"u": {"timeout": 1}}, initial={"x": ["first(u)"], "P": 1}),
]
IN_SNAPSHOT = [
    ("walk/a", {"t": 1, "z": 1}),
    ("walk/own", {"t": 1e6, "z": 4}),
    ("rich", {"t": 1, "z": 2, "u": {"u": 3}}),
]
IN_JOURNAL = [("walk/a", {"t": 3, "z": 3}), ("rich", {"t": 1.2, "z": 1})]
AFTERWARDS = [
    ("walk/a", {"t": 2, "z": 2}),
    ("walk/own", {"t": 1e6 + 1, "z": 5}),
    ("rich", {"t": 0.9, "z": 0}),
    ("rich", {"t": 2}),
]
for part, t in ((IN_SNAPSHOT, 0), (IN_JOURNAL, 1), (AFTERWARDS, 0.5)):
    part += [("vehicle", {"t": t}), ("vehicle", {"t": t + 0.1, "sensor": "speedometer", "z": 5})]
    part += [("waiting", {"t": t, "z": 2} | ({"u": {"u": 3}} if part is AFTERWARDS else {}))]
AFTERWARDS += [("vehicle", {"t": t, "sensor": "gps", "z": [0, 5 * t]}) for t in (0.2, 2)]


def write_store(data, shards):
    with Service("--data", data) as service, kfstream.Client(service.address) as client:
        for model in MODELS + SINCE_2:
            client.put_model(model)
        client.create("walk/own", params={"r": 5})
        for id, measurement in IN_SNAPSHOT:
            client.send(id, measurement)
    with Service("--data", data, "--shards", shards) as service, kfstream.Client(service.address) as client:
        for id, measurement in IN_JOURNAL:
            client.send(id, measurement)
        service.stop(9)


def write_folder(folder, shards):
    write_store(folder, shards)
    time.sleep(1)  # for the shards to notice
    for file in folder.rglob("store.sqlite"):
        with closing(sqlite3.connect(file)) as database:
            database.execute("PRAGMA wal_checkpoint")
        file.with_name("lock").unlink()


def write_dump(file):
    with Postgres() as postgres:
        write_store(url := postgres.new_url(), shards=2)
        dump = subprocess.check_output(["pg_dump", "--inserts", "--no-owner", url], text=True)
    file.write_text(
        "".join(f"{line}\n" for line in dump.splitlines() if line and line[:2] not in ("--", "\\r", "\\u"))
    )


@pytest.mark.parametrize("kind", ["", "-shards", *slow("-shards.sql")])
@pytest.mark.parametrize("format", range(1, FORMAT + 1))
def test_a_store_from_the_first_release_of_its_format_opens_whole(format, kind, tmp_path, request):
    if (stored := HERE / f"format{format}{kind}").is_dir():
        data = shutil.copytree(stored, tmp_path / "data")
    else:
        execute(data := request.getfixturevalue("postgres").new_url(), stored.read_text())
    filters = {
        "walk/a": kfstream.Filter(MODELS[0]),
        "walk/own": kfstream.Filter(MODELS[0], params={"r": 5}),
        "rich": kfstream.Filter(MODELS[1]),
    }
    filters |= {model["name"]: kfstream.Filter(model) for model in SINCE_2 if format >= 2}
    everything = [each for each in IN_SNAPSHOT + IN_JOURNAL + AFTERWARDS if each[0] in filters]
    for id, measurement in everything:
        filters[id].observe(**measurement)
    with (
        Service("--data", data, "--retain-age", "99999d") as service,
        kfstream.Client(service.address) as client,
    ):
        assert client.hello()["store"]
        for id, measurement in AFTERWARDS:
            if id in filters:
                client.send(id, measurement)
        for id, running in filters.items():
            stored, expected = client.get(id), running.estimate
            assert (stored.seq, stored.t_ns, stored.x, stored.P) == (
                expected.seq,
                expected.t_ns,
                approx(expected.x),
                approx(expected.P),
            )
            assert client.stats(id)["outcomes"] == running.outcomes
    lines = [json.loads(line) for line in command("export", "--data", data).stdout.splitlines()]
    sent = [{"id": id} | measurement for id, measurement in everything]
    assert sorted(lines[1:], key=itemgetter("id")) == sorted(sent, key=itemgetter("id"))


def test_a_store_from_before_identities_keeps_the_one_that_it_first_gives(tmp_path):
    data, given = shutil.copytree(HERE / "format1", tmp_path / "data"), []
    for _ in range(2):
        with Service("--data", data) as service, kfstream.Client(service.address) as client:
            given.append(client.hello()["store"])
            service.stop(9)
    assert given[0] == given[1] is not None


def test_a_saved_timeline_survives_fields_being_added_dropped_and_moved():
    running = kfstream.Filter(walk("walk"))
    for t, z in ((1, 1), (3, 3), (1e6, 0)):
        running.observe(t=t, z=z)
    engine, line = running._engine, running._line
    layout = layout_of(engine)
    other = {
        name: [["gone", "<i8", []], *(f for f in reversed(fields) if f[0] != "work")]
        for name, fields in layout.items()
    }
    sizes = {"held": len(line.held) + 1}
    other["timeline"] = [
        [name, kind, [sizes[name]] if name in sizes else shape] for name, kind, shape in other["timeline"]
    ]

    def relaid(name, words):
        given = np.ascontiguousarray(words).view([(n, k, tuple(s)) for n, k, s in layout[name]])[:, 0]
        made = np.ones(len(words), [(n, k, tuple(s)) for n, k, s in other[name]])
        for field in made.dtype.names[1:]:
            made[field] = relaid("reading", given[field]) if field == "held" else given[field]
        return made.view(np.int64).reshape(len(words), -1)

    rows, split = line.history[: line.count], len(line.held)
    history = np.hstack([relaid("reading", rows[:, :split]), relaid("belief", rows[:, split:])])
    restorer = Restorer(engine, other)
    running._line = restorer.restore(
        relaid("timeline", line.image[None]).tobytes(), history.tobytes(), engine.prior()
    )
    running._address = running._line.address
    assert running.observe(t=2, z=2).x == approx([17 / 7])
    running.observe(t=4, z=4)
    assert running.outcomes["invalid"] == 1


if __name__ == "__main__":
    for name, write in {
        "": partial(write_folder, shards=1),
        "-shards": partial(write_folder, shards=2),
        "-shards.sql": write_dump,
    }.items():
        if not (path := HERE.resolve() / f"format{FORMAT}{name}").exists():
            write(path)
