"""`serve --ray`. Ray's defaults reach outside the machine, so it runs only in a network namespace with just `lo`."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from database import skip_or_fail, why_no_postgres
from serving import command

# The second is for those who may not make a namespace outright. PostgreSQL refuses a user that is mapped to root.
WAYS_IN = (["unshare", "--net"], ["unshare", "--map-user=1000", "--map-group=1000", "--keep-caps", "--net"])
WITH_LOOPBACK = ["sh", "-c", 'PATH=$PATH:/usr/sbin:/sbin ip link set lo up && exec "$@"', "sh"]


@pytest.fixture
def isolated(request):
    """The words to put in front of a command."""
    skip_or_fail(request, not find_spec("ray") and "needs Ray: `make test-cluster` installs it")
    ways = [[*way, *WITH_LOOPBACK] for way in WAYS_IN if shutil.which("unshare")]
    working = [way for way in ways if subprocess.run([*way, "true"], capture_output=True).returncode == 0]
    skip_or_fail(request, not working and "needs a network namespace: `unshare --net`, and `ip`")
    return working[0]


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_a_real_cluster_survives_each_failure(isolated, request):
    skip_or_fail(request, why_no_postgres())
    inner = ["-m", "pytest", "--cluster", "-q", "-s", "--show-capture=no", "-p", "no:cacheprovider"]
    inner += ["--long"] * request.config.getoption("--long") + [Path(__file__).with_name("ray_failures.py")]
    done = subprocess.run([*isolated, sys.executable, *inner], capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("address", "said"),
    [("local", "HOST:PORT"), ("127.0.0.1:6379", "no Ray head")],
    ids=["word", "absent"],
)
@pytest.mark.slow
def test_a_wrong_address_is_refused_before_ray_is_asked(address, said, isolated):
    serve = [sys.executable, "-m", "kfstream", "serve", "--memory", "--ray", address]
    assert said in subprocess.run([*isolated, *serve], capture_output=True, text=True, timeout=60).stderr


def test_a_folder_is_refused():
    assert "needs --data postgresql://" in command("serve", "--ray", "127.0.0.1:1").stderr
