import pickle
import re

import pytest

import kfstream
from kfstream.model.files import STARTER, bundled_names
from serving import command, walk

TEXT = STARTER.read_text()


def sensor(**keys):
    return {"sensors": {"y": {"H": [[1]], "R": 1} | keys}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor": {}}, "unknown key 'sensor'; did you mean 'sensors'?"),
        ({"dynamics": {"A": [[0]], "Q": 1, "angles": []}}, "belongs at the top of the file"),
        ({"states": ["a", "a"]}, "states: has 'a' twice"),
        ({"states": ["a b"]}, "states[0]: 'a b' is no name"),
        ({"states": [f"s{i}" for i in range(129)]}, "the limit is 128"),
        ({"params": {"level": 1}}, "params: 'level' is already a name in states"),
        ({"params": {"k": True}}, "params.k:"),
        ({"angles": ["levl"]}, "angles: unknown name 'levl'; did you mean 'level'?"),
        ({"let": {"a": "b", "b": "a"}}, "is a circle"),
        ({"initial": {"x": [0, 0], "P": 1}}, "initial.x: has 2 entries, but there are 1 states"),
        ({"initial": {"x": ["level"], "P": 1}}, "initial.x: cannot depend on a state"),
        ({"initial": {"x": [0]}}, "initial.P: is missing"),
        ({"dynamics": {"Q": 1}}, "needs exactly one of A, rate, F, next; it has none"),
        ({"dynamics": {"A": [0], "Q": 1}}, "dynamics.A[0]: should be a valid list"),
        ({"dynamics": {"F": [[1]], "Q": 1}}, "Set period"),
        ({"dynamics": {"A": [[0]], "Q": 1, "period": 1}}, "period goes with F or next"),
        ({"dynamics": {"A": [[0]], "B": [[1]], "Q": 1}}, "dynamics.B: is 1x1, but should be 1x0"),
        (
            {"dynamics": {"A": [[0]], "G": [[1, 1]], "Q": [[1, 2], [2, 1]]}},
            "dynamics.Q: is not positive semi-definite",
        ),
        (
            {"dynamics": {"A": [[0]], "G": [[1, 1]], "Q": [[1e-20, 0], [1e-21, 1e-20]]}},
            "dynamics.Q: is not symmetric",
        ),
        ({"dynamics": {"rate": ["sin(level)"], "Q": 1}, "filter": "kf"}, "linearize_at"),
        (sensor(R=-1), "sensors.y.R: has a negative variance"),
        (sensor(R=[1, 1]), "sensors.y.R: has a diagonal of 2"),
        (sensor(gate=3), "gate is a probability"),
        (sensor(channels=["a", "b"]), "sensors.y.channels: has 2 names"),
        ({"name": "a/b"}, "name: 'a/b' cannot start an id"),
    ],
)
def test_a_mistake_is_named_by_its_key(changes, message):
    with pytest.raises(kfstream.ModelError, match=re.escape(message)):
        kfstream.load_model(walk("walk") | changes)


@pytest.mark.parametrize("name", bundled_names())
def test_a_bundled_model_takes_a_reading_from_each_sensor(name):
    running, source = kfstream.Filter(name), kfstream.load_model(name).to_dict()
    inputs = dict.fromkeys(source.get("inputs", ()), 1)
    for t, (sensor, channels) in enumerate(running.model.sensors.items()):
        if "value" not in source["sensors"][sensor]:
            estimate = running.observe(t=t, sensor=sensor, z=[1] * len(channels), u=inputs)
            assert estimate.status == "updated"


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        ("# 20 \u00b0C\n" + TEXT).encode("cp1252"),
    ],
    ids=["bom", "utf16", "utf16 without a bom", "crlf", "cr", "cp1252 comment"],
)
def test_a_file_as_people_save_it_is_the_same_model(saved, tmp_path):
    (path := tmp_path / "starter.toml").write_bytes(saved)
    assert kfstream.load_model(path).to_dict() == kfstream.load_model(STARTER).to_dict()


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (TEXT.replace('"m"', '"\u00b5m"').encode("cp1252"), "not UTF-8"),
        (TEXT.replace('"x"', "\u201cx\u201d").encode(), "curly quotes"),
        (TEXT.replace("0.25", "0,25").encode(), r"line \d+"),
        (b"a = " + b"[" * 5000, "nested too deeply|not valid TOML"),
        (b"#" * (2 << 20), "limit"),
    ],
    ids=["cp1252 value", "curly quotes", "decimal comma", "deep", "large"],
)
def test_a_file_that_cannot_be_read_says_why(saved, cause, tmp_path):
    (path := tmp_path / "bad.toml").write_bytes(saved)
    with pytest.raises(kfstream.ModelError, match=rf"bad\.toml: .*({cause})"):
        kfstream.load_model(path)


def test_new_writes_a_starter_whose_options_all_work_and_overwrites_nothing(tmp_path):
    path = tmp_path / "mine.toml"
    assert command("new", path).returncode == 0
    assert kfstream.load_model(path).name == "mine"
    path.write_text(edited := re.sub("(?m)^#~ ", "", path.read_text()))
    assert list(kfstream.load_model(path).sensors) == ["position", "radar"]
    assert "exists already" in command("new", path).stderr
    assert path.read_text() == edited


def test_a_model_can_go_to_another_process():
    assert pickle.loads(pickle.dumps(kfstream.load_model("textbook"))).states == ("x1", "x2")
