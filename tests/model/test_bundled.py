"""The bundled kinematic models against their closed forms, and `kfstream new`."""

import subprocess
import sys
from math import factorial

import numpy as np
import pytest
from pytest import approx

import kfstream
from kfstream.model.files import STARTER, bundled_names
from serving import command

CHAINS = [("random_walk", 1, 1, "drift")] + [
    (f"constant_{what}_{axes}d", order, axes, "manoeuvre")
    for what, order in (("velocity", 2), ("acceleration", 3))
    for axes in (1, 2, 3)
]


@pytest.mark.parametrize(("name", "order", "axes", "level"), CHAINS)
def test_a_chain_of_integrators_follows_its_closed_form(name, order, axes, level):
    gap, x = 0.7, np.arange(1.0, 1 + order * axes)
    F = sum(np.eye(order, k=k) * gap**k / factorial(k) for k in range(order))
    depths = range(order - 1, -1, -1)
    Q = [[gap ** (i + j + 1) / (i + j + 1) / factorial(i) / factorial(j) for j in depths] for i in depths]
    running = kfstream.Filter(name, params={level: 3, "noise": 2}, initial={"t": 0, "x": x, "P": 0})
    x, P = np.kron(F, np.eye(axes)) @ x, 9 * np.kron(Q, np.eye(axes))
    ahead = running.forecast(gap)
    assert (ahead.x, ahead.P) == (approx(x), approx(P))

    z = -np.arange(axes)
    gain = P[:, :axes] / (P[0, 0] + 4)
    assert running.observe(t=gap, z=z).x == approx(x + gain @ (z - x[:axes]))


def test_new_prints_the_starter_and_loads_no_compiler():
    run = [sys.executable, "-X", "importtime", "-m", "kfstream", "new"]
    done = subprocess.run(run, capture_output=True, encoding="utf-8", timeout=60)
    assert done.stdout == STARTER.read_text()
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "kfstream" in imported
    assert not imported & {"numba", "llvmlite", "sympy"}


def test_new_lists_and_copies_the_bundled_models(tmp_path):
    listing = command("new", "--list")
    assert listing.stdout.split() == bundled_names()
    described = dict(line.split(maxsplit=1) for line in listing.stderr.splitlines())
    assert (list(described), described["random_walk"]) == (
        bundled_names(),
        "A quantity that drifts, read directly.",
    )
    assert command("new", path := tmp_path / "mine.toml", "--from", "textbook").returncode == 0
    assert kfstream.load_model(path).to_dict() == kfstream.load_model("textbook").to_dict() | {"name": "mine"}


def test_new_writes_nothing_for_an_unknown_model(tmp_path):
    done = command("new", path := tmp_path / "mine.toml", "--from", "textbok")
    assert done.returncode != 0
    assert "did you mean 'textbook'" in done.stderr
    assert not path.exists()
