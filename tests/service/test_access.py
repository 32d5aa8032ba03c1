import os
import stat
from contextlib import suppress

import msgpack
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

import kfstream
from kfstream.limits import Limits
from kfstream.protocol.keys import Credentials
from kfstream.service.net.access import Access
from kfstream.service.net.ports import Ports
from serving import Service, command, wait_until


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "allowed/friend", "stranger"):
        assert command("keygen", folder / name).returncode == 0
    return folder


@pytest.fixture(scope="module")
def guarded(keys):
    with Service(
        "random_walk",
        "cart_pendulum",
        "--memory",
        "--key",
        keys / "server.key_secret",
        "--allow",
        keys / "allowed",
    ) as service:
        yield service


@pytest.fixture
def context():
    """Left to the garbage collector after a failure, it would block some later test for ever."""
    yield (context := zmq.Context())
    context.destroy(linger=0)


def client_of(service, keys, name, server="server", **more):
    return kfstream.Client(
        service.address, key=keys / f"{name}.key_secret", server_key=keys / f"{server}.key", **more
    )


def plain_sockets(context, port, credentials):
    """The three sockets, and for each a socket that gets the end of its handshake, good or bad."""
    sockets, handshakes = [context.socket(kind) for kind in (zmq.DEALER, zmq.XPUB, zmq.SUB)], []
    sockets[2].subscribe(b"")
    for offset, socket in enumerate(sockets):
        socket.linger = 0
        if credentials:
            credentials.show_on(socket)
        handshakes.append(socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED))
        socket.connect(f"tcp://127.0.0.1:{port + offset}")
    return sockets, handshakes


@pytest.mark.parametrize("name", ["allowed/friend", "stranger", None])
def test_only_an_allowed_key_can_send_read_or_control(name, guarded, keys, context):
    credentials = name and Credentials.find(keys / f"{name}.key_secret", keys / "server.key")
    prefix, is_allowed = f"random_walk/{name}", name == "allowed/friend"
    (control, sensor, monitor), handshakes = plain_sockets(context, guarded.port, credentials)

    def what_gets_through():
        with suppress(zmq.Again):  # after a refused handshake ZeroMQ may have no peer left to queue for
            control.send(msgpack.packb({"op": "create", "id": f"{prefix}/controlled"}), zmq.DONTWAIT)
        sensor.send_multipart([f"{prefix}/sent".encode(), msgpack.packb({"t": 1, "z": 1})])
        friend.send("random_walk/secret", t=1, z=1)
        heard = [bool(control.poll(10)), bool(monitor.poll(10))]
        return heard + [f"{prefix}/{what}" in friend.list() for what in ("controlled", "sent")]

    with client_of(guarded, keys, "allowed/friend") as friend:
        what_gets_through()
        for handshake in handshakes:
            assert handshake.poll(60_000)
            assert (recv_monitor_message(handshake)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED) == is_allowed
        if is_allowed:
            assert wait_until(lambda: all(what_gets_through()))
        else:
            assert not any(any(what_gets_through()) for _ in range(5))


@pytest.mark.slow
def test_the_client_says_what_is_wrong_with_its_keys(guarded, keys):
    with (
        client_of(guarded, keys, "stranger") as client,
        pytest.raises(kfstream.ServiceError, match="does not allow"),
    ):
        client.hello()
    for client in (
        client_of(guarded, keys, "allowed/friend", "stranger", timeout=2),
        kfstream.Client(guarded.address, timeout=2),
    ):
        with client, pytest.raises(kfstream.NoServiceError, match="KFSTREAM_SERVER_KEY"):
            client.hello()


def test_commands_and_subscriptions_work_with_keys(guarded, keys):
    named = {
        "KFSTREAM_CLIENT_KEY": str(keys / "allowed/friend.key_secret"),
        "KFSTREAM_SERVER_KEY": str(keys / "server.key"),
    }
    with client_of(guarded, keys, "allowed/friend") as client:
        estimates = client.subscribe("cart_pendulum/")
        done = command("sim", "cart", "--seconds", 0.1, "--connect", guarded.address, env=os.environ | named)
        assert done.returncode == 0, done.stderr
        assert estimates.get(20).status == "updated"


@pytest.mark.parametrize("running", [True, False])
def test_without_its_authenticator_it_lets_nobody_in(keys, running, context):
    access = Access(keys / "server.key_secret", [keys / "allowed"])
    authenticator = access.start(context)
    ports = Ports(context, "127.0.0.1", 0, Limits(), access)
    if not running:
        authenticator.stop()
    credentials = Credentials.find(keys / "allowed/friend.key_secret", keys / "server.key")
    sockets, _ = plain_sockets(context, int(ports.endpoints["control"].rpartition(":")[2]), credentials)
    with suppress(zmq.Again):
        sockets[0].send(b"hello", zmq.DONTWAIT)
    got_in = bool(ports.control.poll(20_000 if running else 1000))
    authenticator.stop()
    assert got_in == running


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(keys):
    assert stat.S_IMODE((keys / "server.key_secret").stat().st_mode) == 0o600
    assert "exists already" in command("keygen", keys / "server").stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--host 0.0.0.0", "--insecure"),
        ("--metrics 0.0.0.0:9", "--insecure"),
        ("--key server.key_secret", "no client is allowed"),
        ("--key server.key --allow allowed", "only a public key"),
        ("--key server.key_secret --allow missing.key", "missing.key"),
        ("--allow allowed", "needs the server's own --key"),
    ],
)
def test_it_does_not_start_open_by_mistake(flags, cause, keys):
    done = command("serve", "--memory", "--port", 0, *flags.split(), cwd=keys)
    assert (done.returncode, cause in done.stderr) == (1, True)
