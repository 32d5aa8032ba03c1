"""`kfstream demo` as a process. It leads a process group, so whatever it leaves behind can be seen."""

import os
import pty
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest


@contextmanager
def demo(*flags, stdout=subprocess.PIPE):
    with subprocess.Popen(
        [sys.executable, "-m", "kfstream", "demo", *flags],
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        env=os.environ | {"TERM": "xterm", "BROWSER": "true"},
    ) as process:
        try:
            yield process
            with pytest.raises(ProcessLookupError):
                os.killpg(process.pid, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_the_estimates_beat_even_the_readings_that_passed_the_gate():
    with demo("--seconds", "5") as process:
        output, notes = process.communicate(timeout=180)
    assert process.returncode == 0, notes
    assert "\x1b" not in output
    rows = {words[1]: words[3:] for words in map(str.split, output.partition("RMSE")[2].splitlines()[2:9])}
    for state, noise, readings in [("q", 20, 200), ("x", 0.01, 500), ("theta", 0.02, 250)]:
        estimate, raw, accepted, count = map(float, rows[state])
        assert estimate < 0.75 * accepted
        assert accepted <= raw
        assert accepted == pytest.approx(noise, rel=0.2)
        assert 0.8 * readings < count < readings
    assert all(outcome in output for outcome in ("updated", "revised", "gated", "duplicate"))


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
@pytest.mark.slow
def test_a_signal_ends_it_with_a_summary(send, number):
    with demo() as process:
        assert any("(true" in line for line in process.stdout)
        send(process.pid, number)
        output, notes = process.communicate(timeout=30)
    assert process.returncode == 0
    assert "RMSE" in output
    assert "Traceback" not in notes


@pytest.mark.slow
def test_a_reader_that_leaves_ends_it():
    with demo() as process:
        assert process.stdout.readline()
        process.stdout.close()
        process.wait(30)
        assert "Traceback" not in process.stderr.read()


@pytest.mark.slow
def test_a_busy_port_is_one_error():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = str(busy.getsockname()[1])
        with demo("--port", port) as process:
            _, notes = process.communicate(timeout=180)
    assert process.returncode == 1
    assert notes.count("error:") == 1
    assert port in notes


@pytest.mark.slow
def test_a_terminal_gets_the_live_view():
    ours, theirs = pty.openpty()
    screen = b""
    with demo("--seconds", "1", stdout=theirs) as process:
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                screen += chunk
        os.close(ours)
        assert process.wait(30) == 0
    assert all(text in screen for text in (b"Router queue", b"Pendulum on a cart", b"t = ", b"RMSE"))
