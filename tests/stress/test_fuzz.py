"""Generated bad messages and models, against a real service under a cap on memory. Each reply has 20 s."""

import copy
import math
import os
import random
import resource

import msgpack
import pytest

import kfstream
from kfstream.model.files import bundled_names
from serving import Peer, Service, wait_until, walk

MEMORY_CAP = 3 << 30
ODD = [
    *(
        None,
        True,
        0,
        -1,
        1,
        2,
        0.5,
        1e-320,
        1e9,
        4e9,
        1e308,
        -1e308,
        2**63 - 1,
        -(2**63),
        2**64 - 1,
        math.nan,
        math.inf,
    ),
    *(
        "",
        "x",
        "tilt",
        "\0",
        "\x1b[2J",
        "a/b",
        "9**9**9",
        "x" * 3000,
        b"",
        b"\xff" * 8,
        bytes(16),
        msgpack.ExtType(5, b""),
    ),
    *(
        [],
        [[]],
        [None],
        [1, 2],
        [[1, 2], [3]],
        [[0] * 4] * 4,
        ["x", "x"],
        {},
        {"x": 1},
        {"force": 1e308},
        {"l": 0},
        {1: 2},
    ),
    *("kf", "ukf", "steady", "robust", "lms"),
]
KEYS = [
    "t",
    "t_ns",
    "z",
    "R",
    "u",
    "params",
    "n",
    "keys",
    "truth",
    "sensor",
    "id",
    "op",
    "seq",
    "session",
    "body",
]
KEYS += ["filter", "adaptive", "period", "gate", "delay", "angles", "G"]
TOKENS = [*"xvap019+-*/^((),';.[\u00e9", "theta", "dt", "pi", "1e308", ".5", "**", "lambda"]
TOKENS += ["sin(", "log(", "atan2(", "max(", "delay("]
BODIES = [
    {
        "t": 1,
        "sensor": "encoder",
        "z": [0.1],
        "R": 1,
        "u": {"force": 1},
        "params": {"m": 1},
        "truth": {"x": 0},
        "n": 3,
    },
    [{"t_ns": 5, "sensor": "tilt", "z": {"tilt": 0.1}}, {"t": 2}],
    {"sensor": "tilt", "t_ns": bytes(16), "z": bytes(16), "keys": ["a", "b"]},
]


def mutated(value, chance):
    """With one part, at any depth, replaced, removed or added."""
    if not isinstance(value, dict | list) or not value or chance.random() < 0.05:
        if isinstance(value, str) and chance.random() < 0.7:
            cut = chance.randrange(len(value) + 1)
            return (
                value[:cut]
                + " ".join(chance.choices(TOKENS, k=chance.randint(1, 9)))
                + value[cut:] * chance.randint(0, 1)
            )
        return chance.choice(ODD)
    value, draw = copy.copy(value), chance.random()
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if draw < 0.1:
        del value[key]
    elif draw < 0.2 and isinstance(value, dict):
        value[chance.choice(KEYS)] = chance.choice(ODD)
    else:
        value[key] = mutated(value[key], chance)
    return value


def garbled(value, chance):
    packed, draw = bytearray(msgpack.packb(mutated(value, chance))), chance.random()
    if draw < 0.3:
        for _ in range(chance.randint(1, 4)):
            packed[chance.randrange(len(packed))] = chance.choice(
                [chance.randrange(256), 0xDD, 0xDF, 0xC6, 0x91]
            )
    elif draw < 0.4:
        del packed[chance.randrange(len(packed)) :]
    elif draw < 0.402:
        packed = (
            chance.choice([b"\x91", b"\xdc\xff\xff", b"\x81\xa1a"]) * chance.choice([40, 170, 2000]) + packed
        )
    return bytes(packed)


@pytest.fixture
def target(tmp_path):
    """Afterwards the good filter must be as if nothing had happened, also once the journal has been run again."""
    arguments = ["cart_pendulum", "--data", tmp_path, "--limit", "instances=500"]
    environment = os.environ | {"MALLOC_ARENA_MAX": "2", "OPENBLAS_NUM_THREADS": "1"}
    with Service(*arguments, env=environment) as service, Peer(service.port, "nothing") as peer:
        resource.prlimit(service.process.pid, resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
        peer.ask(op="put_model", model=walk("good"))
        peer.ask(op="send", id="good", body=[{"t": 1, "z": 1}, {"t": 3, "z": 3}])
        yield peer
        peer.ask(op="send", id="good", body={"t": 2, "z": 2})
        good = peer.ask(op="get", id="good")["estimate"]
        assert (good["seq"], good["x"]) == (3, [pytest.approx(17 / 7)])
        assert "Traceback" not in service.log
        assert len(service.log) < 100_000
        print(f"peak memory {service.memory('VmHWM') / 2**20:.0f} MiB")
        service.stop(9)
    with Service(*arguments) as again, Peer(again.port, "nothing") as peer:
        assert peer.ask(op="get", id="good")["estimate"] == good


@pytest.mark.timeout(3600)
def test_bad_messages(long, target):
    chance, wanted, sent = random.Random(0), 1_000_000 if long else 15_000, 0
    requests = [
        {"op": op, "id": "cart_pendulum/r", "t": 3, "body": BODIES[0], "initial": {"P": 1}}
        for op in ("send", "forecast", "smooth", "reset", "create", "delete", "stats")
    ]
    while (refused := target.ask(op="stats")["outcomes"]["invalid"]) < wanted:
        for _ in range(2000):
            id = chance.choice(
                [b"cart_pendulum", b"cart_pendulum/%d" % chance.randrange(9), chance.randbytes(3)]
            )
            target.sensor.send_multipart([id, garbled(chance.choice(BODIES), chance)])
        for _ in range(50):  # certainly bad, and aimed at the good filter
            target.sensor.send_multipart([b"good", msgpack.packb({"t": 2, "z": 9})[: chance.randrange(7)]])
            target.control.send(garbled(chance.choice(requests), chance))
            assert "ok" in msgpack.unpackb(target.control.recv())
        sent += 2100
        target.publish("good/marker", {"t": sent})
        wait_until(
            lambda sent=sent: target.ask(op="get", id="good/marker").get("estimate", {}).get("t") == sent, 60
        )
    print(f"\n{sent:,} generated messages; {refused:,} measurements refused")


@pytest.mark.timeout(3600)
@pytest.mark.slow
def test_bad_models(long, target):
    chance, wanted, refused, accepted = random.Random(0), 10_000 if long else 300, 0, 0
    models = [kfstream.load_model(name).to_dict() for name in bundled_names()]
    while refused < wanted:
        model = chance.choice(models)
        for _ in range(chance.randint(1, 2)):
            model = mutated(model, chance)
        reply = target.ask(
            op="put_model", model=model | {"name": "fuzz"} if isinstance(model, dict) else model, replace=True
        )
        if not reply["ok"]:
            assert reply["error"]["code"] != "internal"
            refused += 1
            continue
        accepted += 1  # odd, but a model: it must run
        for sensor, table in model["sensors"].items():
            z = [1.0] * len(table.get("h") or table["H"])
            assert target.ask(
                op="send", id="fuzz", body=[{"t": t, "sensor": sensor, "z": z} for t in (0, 2, 1)]
            )["ok"]
        target.ask(op="delete", id="fuzz")
    print(f"\n{refused:,} bad models refused; {accepted:,} odd ones accepted and run")
