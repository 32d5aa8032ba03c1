"""Starting and stopping `kfstream serve`."""

import signal

import msgpack
import pytest
import zmq

from serving import Peer, Service, command, walk


def refusal(*arguments):
    done = command("serve", "--memory", *arguments)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    return done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_cleanly(number):
    with Service("--memory", "cart_pendulum") as service:
        assert service.stop(number) == 0
        assert service.log.splitlines()[-1].endswith("stopped")


def test_a_busy_port_is_named(service):
    assert f"cannot listen on tcp://127.0.0.1:{service.port}" in refusal("--port", str(service.port))


def test_a_missing_model_is_named():
    assert "did you mean 'cart_pendulum'" in refusal("--port", "0", "cart_pendulm")


def test_it_reads_a_sensor_that_binds_even_after_an_oversized_message():
    with zmq.Context() as context, context.socket(zmq.XPUB) as sensor:
        sensor.linger, sensor.rcvtimeo = 0, 20_000
        address = f"tcp://127.0.0.1:{sensor.bind_to_random_port('tcp://127.0.0.1')}"
        with Service("--memory", "--subscribe", address) as service, Peer(service.port, "walk") as peer:
            peer.ask(op="put_model", model=walk("walk"))
            assert sensor.recv() == b"\1"
            sensor.send_multipart([b"walk", bytes(40 << 20)])
            assert [sensor.recv(), sensor.recv()] == [b"\0", b"\1"]
            sensor.send_multipart([b"walk", msgpack.packb({"t": 1, "z": 3})])
            assert peer.estimate()["x"] == [2]
