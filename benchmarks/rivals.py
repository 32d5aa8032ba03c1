"""The services to compare with, as processes: a bare echo, and the loop that a user would write."""

import sys
from collections import defaultdict

import msgpack
import zmq

from benchmarks.peers import new_filterpy
from benchmarks.problems import PLANE


def echo(inlet: zmq.Socket[bytes], outlet: zmq.Socket[bytes]) -> None:
    more = int(zmq.SNDMORE)
    while True:
        outlet.send(inlet.recv(), more)
        outlet.send(inlet.recv())


def baseline(inlet: zmq.Socket[bytes], outlet: zmq.Socket[bytes]) -> None:
    """It is spared what kfstream does: checking, uneven or late stamps, counting, and the journal."""
    filters = defaultdict(lambda: new_filterpy(PLANE))
    while True:
        id, packed = inlet.recv_multipart()
        body, kalman = msgpack.unpackb(packed), filters[id]
        kalman.predict()
        if body["z"] is not None:
            kalman.update(body["z"])
        estimate = {"id": id.decode(), "t": body["t"], "x": kalman.x.tolist(), "P": kalman.P.tolist()}
        outlet.send_multipart([id + b"\0", msgpack.packb(estimate)])


if __name__ == "__main__":
    context = zmq.Context()
    inlet, outlet = context.socket(zmq.SUB), context.socket(zmq.PUB)
    inlet.rcvhwm = outlet.sndhwm = 0
    inlet.subscribe(b"")
    for socket in (inlet, outlet):
        print(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}", flush=True)
    {"echo": echo, "baseline": baseline}[sys.argv[1]](inlet, outlet)
