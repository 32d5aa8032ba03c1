import json
import signal
import subprocess
import time

import pytest

import kfstream
from marking import first_quick
from serving import command, wait_until, walk
from watching import running


def started(*words, **more):
    return running(*words, stderr=subprocess.PIPE, text=True, **more)


@pytest.fixture
def client(service):
    with kfstream.Client(service.address) as connected:
        yield connected


def test_parameters_go_from_a_column_to_the_service_and_a_constant_reading_takes_none(
    service, client, tmp_path
):
    sensors = {"near": {"h": ["level"], "value": 0, "R": 50}, "y": {"h": ["level - at"], "R": 1}}
    name = client.put_model(model := walk("beacons", params={"at": 0}, sensors=sensors))
    (log := tmp_path / "log.csv").write_text("t,y,place\n1,-9,10\n1,21,-20\n2,,\n3,2,\n")
    done = command(
        "publish", log, "--speed", 0, "--to", name, "--map", "at=place", "--connect", service.address
    )
    assert "3 updated, 1 predicted" in done.stderr
    track = kfstream.replay(model, log, map={"at": "place"})
    assert client.get(name).x == track.x[-1] == pytest.approx(1.6, abs=0.2)


@pytest.mark.parametrize("suffix", ["csv", pytest.param("jsonl", marks=pytest.mark.slow)])
def test_a_log_goes_through_the_service_and_its_recording_replays_to_the_same_bits(
    suffix, service, client, tmp_path
):
    name = client.put_model(kfstream.load_model("cart_pendulum").to_dict() | {"name": f"sent_{suffix}"})
    log, recording = tmp_path / f"log.{suffix}", tmp_path / "recording.jsonl"
    command("sim", "cart", "--fleet", 2, "--seconds", 10, "--jitter", 0.05, "--model", name, "-o", log)
    expected = kfstream.replay("cart_pendulum", log)
    count = sum(expected.summary["outcomes"].values())
    with started("record", "--connect", service.address, "--prefix", name, "-o", recording) as recorder:
        assert "recording" in recorder.stderr.readline()
        done = command("publish", log, "--speed", 0, "--to", name, "--connect", service.address)
        assert f"sent {count} measurement(s)" in done.stderr
        wait_until(lambda: recording.read_text().count("\n") == count)
        recorder.send_signal(signal.SIGINT)
        assert recorder.wait(20) == 0
    again = kfstream.replay("cart_pendulum", recording)
    for id in client.list(name):
        assert client.get(id).x.tolist() == expected.x[expected.id == id][-1].tolist()
        assert (again.x[again.id == id] == expected.x[expected.id == id]).all()
    assert "exists" in command("record", "--connect", service.address, "-o", recording).stderr


def test_it_keeps_the_recorded_pace_and_passes_accuracies_on(service, client, tmp_path):
    client.put_model(walk("paced"))
    (log := tmp_path / "log.csv").write_text("t,y,sd\n0,1,2\n4,1,\n")
    estimates = client.subscribe("paced")
    started_at = time.monotonic()
    command(
        "publish", log, "--speed", 2, "--to", "paced/a", "--accuracy", "y=sd", "--connect", service.address
    )
    assert time.monotonic() - started_at >= 2
    assert [(e.id, e.R) for e in (estimates.get(20), estimates.get(20))] == [
        ("paced/a", [4]),
        ("paced/a", None),
    ]


@pytest.mark.parametrize(
    "lines",
    first_quick([["y\n", "3\n", "5\n"], ["", '{"y": 3}\n', '{"y": 5}\n'], ["", '{"z": 3}\n', '{"z": 5}\n']]),
)
def test_a_pipe_is_sent_line_by_line(lines, service, client):
    client.put_model(walk("piped", initial={"x": [0], "P": 1}))
    estimates = client.subscribe("piped")
    with started(
        "publish", "-", "--time", "now", "--to", "piped", "--connect", service.address, stdin=subprocess.PIPE
    ) as sender:
        sender.stdin.write(lines[0])
        for line, z in zip(lines[1:], (3, 5), strict=True):
            sender.stdin.write(line)
            sender.stdin.flush()
            estimate = estimates.get(30)
            assert (estimate.z, estimate.t) == ([z], pytest.approx(time.time(), abs=60))
        sender.stdin.close()
        assert sender.wait(20) == 0


def test_a_recording_has_the_rows_of_a_block(service, client):
    client.put_model(walk("blocked"))
    with started(
        "record", "--connect", service.address, "--prefix", "blocked", stdout=subprocess.PIPE
    ) as recorder:
        recorder.stderr.readline()
        client.send_block("blocked", [2 * 10**9, 10**9], [3, float("nan")])
        first, second = (json.loads(recorder.stdout.readline()) for _ in range(2))
        recorder.terminate()
    assert (first["z"], first["estimate"]["x"], second["t_ns"], second["z"]) == ([3], [2.25], 10**9, [None])
