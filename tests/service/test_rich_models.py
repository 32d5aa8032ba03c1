"""Rotations, modes, outputs, tables and constant readings in a real service, against one `Filter`."""

import json
import signal

import numpy as np
import pytest
import tomlkit

import kfstream
from serving import Peer, Service, command, walk


def gimbal(name, **changes):
    return {
        "name": name,
        "states": ["qw", "qx", "qy", "qz", "bias"],
        "rotations": {"q": ["qw", "qx", "qy", "qz"]},
        "params": {"shake": 1e-4},
        "inputs": {"rate": {"applies": "before"}},
        "tables": {"gain": {"x": [-1, 0, 2], "values": [-1.1, 0, 1.9]}},
        "initial": {"t": 0, "x": [1, 0, 0, 0, 0], "P": 0.01},
        "dynamics": {"rate": ["spin(q, [0.1, 0, gain(rate) - bias])", 0], "Q": ["shake*[1, 1, 1]", 1e-6]},
        "sensors": {
            "compass": {"h": ["yaw(q)"], "angles": ["compass"], "R": 1e-3},
            "level": {"h": ["roll(q)"], "value": 0, "every": 0.25, "R": 0.1},
        },
        "outputs": {"heading": "yaw(q)"},
        "modes": {"calm": {}, "rough": {"params": {"shake": 0.1}}},
        "switching": {"dwell": 5},
    } | changes


def readings(count=60):
    """The input comes on a clock of its own, and some readings come late."""
    random, log = np.random.default_rng(1), []
    for k in range(1, count + 1):
        log.append(
            {"t": k / 10, "z": k / 20 + random.normal(0, 0.03)}
            if k % 3
            else {"t": k / 10, "u": {"rate": 0.5 + k / 900}}
        )
    for k in range(4, count - 2, 7):
        log[k], log[k + 2] = log[k + 2], log[k]
    return log


def shown(estimate):
    return estimate.x.tolist(), estimate.P.tolist(), estimate.outputs, estimate.outputs_var, estimate.modes


def uninterrupted(model, log):
    alone = kfstream.Filter(model)
    return [shown(alone.observe(**each)) for each in log]


@pytest.fixture
def client(service):
    with kfstream.Client(service.address) as connected:
        yield connected


def test_single_estimates_blocks_and_replies_have_outputs_and_modes(service, client, name):
    client.put_model(gimbal(name))
    log = [*readings(20), *({"t_ns": k * 10**9, "z": k / 2} for k in (3, 4))]
    with client.subscribe(name) as estimates, Peer(service.port, name) as plain:
        client.send(name, log[:20])
        client.send_block(name, [3 * 10**9, 4 * 10**9], [1.5, 2], sensor="compass")
        assert [shown(estimates.get(20)) for _ in log] == (expected := uninterrupted(gimbal(name), log))
        first = plain.estimate()
    assert (np.shape(first["x"]), np.shape(first["P"])) == ((5,), (5, 5))
    assert shown(client.get(name)) == expected[-1]
    for other in (client.forecast(name, t=5), client.smooth(name, t=3.5)):
        assert other.outputs["heading"] == pytest.approx(other.t / 2, abs=0.3)
        assert sum(other.modes.values()) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--shards", 2]], ids=["alone", "sharded"])
def test_restarts_change_nothing_and_need_no_table_file(flags, tmp_path):
    model, log, data = tmp_path / "gimbal.toml", readings(), tmp_path / "data"
    (table := tmp_path / "gain.csv").write_text("rate,gain\n-1,-1.1\n0,0\n2,1.9\n")
    model.write_text(tomlkit.dumps(gimbal("gimbal", tables={"gain": {"file": "gain.csv"}})))
    expected = uninterrupted(gimbal("gimbal"), log)
    # Each cut comes between two readings that are swapped, or while an input is awaited.
    for start, end, stop in [(0, 19, signal.SIGTERM), (19, 40, signal.SIGKILL), (40, 60, signal.SIGTERM)]:
        with (
            Service("--data", data, *flags, *[model] * (not start)) as service,
            kfstream.Client(service.address) as client,
        ):
            table.unlink(missing_ok=True)
            with client.subscribe("gimbal") as estimates:
                client.send("gimbal/a", log[start:end])
                assert [shown(estimates.get(60)) for _ in range(start, end)] == expected[start:end]
            service.stop(signal.SIGTERM if flags else stop)
    lines = command("export", "--data", data).stdout.splitlines()
    track = kfstream.replay(gimbal("gimbal"), list(map(json.loads, lines)), as_arrived=True)
    assert (track.x[-1].tolist(), track.modes["calm"][-1]) == (expected[-1][0], expected[-1][-1]["calm"])


def test_a_client_reads_a_tables_file_and_the_service_never_does(peer, client, name, tmp_path):
    (table := tmp_path / "gain.csv").write_text("0,1\n2,5\n")
    model = gimbal(f"{name}t", tables={"gain": {"file": str(table)}})
    assert "send the points" in peer.ask(op="put_model", model=model)["error"]["message"]
    stored = client.put_model(model)
    assert client.models()[stored]["tables"] == {"gain": {"x": [0, 2], "values": [1, 5]}}


def test_states_that_become_a_rotation_are_other_states(client, name):
    plain = walk(name, states=list("wxyz"), initial={"x": [1, 0, 0, 0], "P": 1})
    plain |= {"dynamics": {"rate": [0] * 4, "Q": 1}, "sensors": {"s": {"h": ["x"], "R": 1}}}
    client.put_model(plain)
    client.send(name, t=1, z=0.3)
    with pytest.raises(kfstream.ServiceError, match=r"are now rotation\(w, x, y, z\)"):
        client.put_model(plain | {"rotations": {"q": list("wxyz")}})


def test_a_changed_model_keeps_its_modes_if_they_are_the_same_and_else_starts_them_from_the_mixture(
    client, name
):
    log = sorted(readings(30), key=lambda each: each["t"])
    client.put_model(gimbal(name))
    client.send(name, log)
    before = client.get(name)
    assert before.modes["calm"] > 0.6
    client.put_model(gimbal(name, outputs={"tilt": "roll(q)"}))
    assert (client.get(name).modes, list(client.get(name).outputs)) == (before.modes, ["tilt"])
    client.send(name, next := {"t": 3.1, "z": 1.5})
    assert client.get(name).x == pytest.approx(uninterrupted(gimbal(name), [*log, next])[-1][0], abs=1e-12)

    before = client.get(name)
    for modes in ({"a": {}, "b": {}, "c": {"params": {"shake": 1}}}, {}):
        model = gimbal(name, modes=modes)
        client.put_model(model if modes else model | {"switching": None})
        after = client.get(name)
        assert (after.x, after.P) == (pytest.approx(before.x), pytest.approx(before.P))
        assert after.modes == (dict.fromkeys(modes, 1 / 3) or None)
        assert client.send(name, t=after.t + 0.1, z=1.6) == {"updated": 1}
        before = client.get(name)
