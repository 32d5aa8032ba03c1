"""`kfstream sim` as a process, against a real service and against plain sockets."""

import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import msgpack
import pytest
import zmq

import kfstream
from kfstream_sensors import Cart
from serving import Service, command


@contextmanager
def running(words):
    run = [sys.executable, "-m", "kfstream", *words.split()]
    with subprocess.Popen(run, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(process, pattern):
    for line in process.stderr:
        if found := re.search(pattern, line):
            return found[1]
    raise AssertionError(f"ended without saying {pattern}")


def finish(process):
    return process.wait(60), process.stderr.read()


def sim(words):
    done = command("sim", *words.split())
    return done.returncode, done.stderr


@pytest.fixture(scope="module")
def address():
    with Service("aqm", "cart_pendulum", "--memory", port=0) as service:
        yield service.address


@contextmanager
def subscribed(sensor):
    with zmq.Context() as context, context.socket(zmq.SUB) as listener:
        listener.rcvtimeo = 60_000
        listener.rcvhwm = 10
        listener.subscribe(b"")
        listener.connect(wait_for(sensor, r"--subscribe (\S+)"))
        yield listener


def test_the_same_command_twice_gives_the_same_estimate_as_a_filter_in_process(address):
    expected = kfstream.Filter("cart_pendulum")
    for sample in Cart().samples(20, seed=4):
        expected.observe(**sample.message())
    with kfstream.Client(address) as client:
        for _ in range(2):
            status, notes = sim(f"cart --seconds 20 --seed 4 --speed 0 --connect {address}")
            assert status == 0
            assert "outcomes: 3000 updated\n" in notes
            assert client.get("cart_pendulum/0").x == pytest.approx(expected.estimate.x, rel=1e-9)


def test_a_fleet_over_a_faulty_link_is_fully_accounted_for(address):
    faults = "--loss 0.1 --jitter 0.1 --duplicates 0.1"
    status, notes = sim(f"aqm --seconds 5 --fleet 20 --speed 0 {faults} --connect {address}")
    assert status == 0
    with kfstream.Client(address) as client:
        outcomes = [client.stats(f"aqm/{member}")["outcomes"] for member in range(20)]
    assert all(each["revised"] and each["duplicate"] for each in outcomes)
    assert f"sent {sum(sum(each.values()) for each in outcomes)} messages" in notes


def test_a_model_that_the_service_lacks_is_named(address):
    status, notes = sim(f"cart --model trolley --connect {address}")
    assert status == 1
    assert "trolley" in notes


def test_a_model_that_refuses_the_messages_is_an_error(address):
    status, notes = sim(f"cart --model aqm --seconds 1 --speed 0 --connect {address}")
    assert status == 1
    assert "invalid" in notes


@pytest.mark.slow
def test_no_service_is_said():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        status, notes = sim(f"aqm --connect tcp://127.0.0.1:{unused.getsockname()[1]}")
    assert status == 1
    assert "no service answered" in notes


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_an_endless_run_cleanly(address, number):
    with running(f"sim aqm --connect {address}") as sensor:
        wait_for(sensor, "(publishing)")
        sensor.send_signal(number)
        status, notes = finish(sensor)
    assert status == 0
    assert re.fullmatch(r"sent \d+ messages\n", notes)


@pytest.mark.slow
def test_a_stalled_listener_misses_nothing_of_a_flat_out_run():
    words = "sim aqm --seconds 400 --queue-rate 160 --speed 0 --bind tcp://127.0.0.1:*"
    with running(words) as sensor, subscribed(sensor) as listener:
        wait_for(sensor, "(not reading)")
        counters = [msgpack.unpackb(listener.recv_multipart()[1])["n"] for _ in range(64_000)]
        assert counters == list(range(64_000))
        assert finish(sensor)[0] == 0


def test_a_bound_sensor_stamps_by_the_wall_clock_and_does_not_run_ahead_of_it():
    before = time.time_ns()
    with running("sim aqm --seconds 0.5 --bind tcp://127.0.0.1:*") as sensor, subscribed(sensor) as listener:
        for _ in range(20):
            id, body = listener.recv_multipart()
            assert id == b"aqm/0"
            assert before < msgpack.unpackb(body)["t_ns"] < time.time_ns()


def test_losing_the_listener_is_reported():
    with running("sim aqm --seconds 1.5 --bind tcp://127.0.0.1:*") as sensor:
        with subscribed(sensor) as listener:
            listener.recv_multipart()
        status, notes = finish(sensor)
    assert status == 1
    assert "lost while nobody listened" in notes
