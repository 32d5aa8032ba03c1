"""The examples that a new user copies first must run."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import kfstream
from serving import Service, wait_until

ROOT = Path(__file__).parent.parent


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def tank_service(tmp_path_factory):
    model = tmp_path_factory.mktemp("docs") / "tank.toml"
    model.write_text(examples("README.md", "toml")[0])
    with Service("--memory", model, "random_walk") as service:
        yield service


def python(code, service):
    code = re.sub(r"127\.0\.0\.1:740(\d)", lambda port: f"127.0.0.1:{service.port + int(port[1])}", code)
    return [sys.executable, "-u", "-c", code]


@pytest.mark.parametrize(
    "code", examples("README.md", "python") + examples("docs/python.md", "python"), ids=len
)
def test_a_python_example_runs(code, tank_service):
    done = subprocess.run(python(code, tank_service), capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_plain_sensor_reaches_the_plain_monitor(tank_service, tmp_path):
    sensor, monitor = examples("docs/protocol.md", "python")
    seen = tmp_path / "seen"

    def sensor_was_seen():
        subprocess.run(python(sensor, tank_service), check=True, timeout=20)
        return "'id': 'random_walk/tank'" in seen.read_text()

    with seen.open("w") as output, subprocess.Popen(python(monitor, tank_service), stdout=output) as watching:
        try:
            assert wait_until(sensor_was_seen)
        finally:
            watching.kill()


@pytest.mark.parametrize("page", ["models", "expressions", "estimators"])
def test_each_whole_model_takes_a_reading(page):
    models = [model for model in map(tomllib.loads, examples(f"docs/{page}.md", "toml")) if "states" in model]
    assert models
    for model in map(kfstream.load_model, models):
        (channels,) = model.sensors.values()
        assert kfstream.Filter(model).observe(1, [0, 0.3, 9.8][: len(channels)]).status == "updated"


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
