import csv
import io
import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from kfstream import LogError
from kfstream.offline.formats.output import refuse_overwriting, whole_file
from kfstream.offline.formats.tracks import TrackWriter, check_names, track_writer
from kfstream.stamps import format_seconds


def written(t_ns, x, ids=None):
    file, x = io.BytesIO(), np.array(x, float).reshape(-1, 1)
    writer = TrackWriter(file, "csv", ["a"], None)
    writer.write(np.array(t_ns), x, x[:, :, None] * 2, {"id": np.array(ids, object)} if ids else {})
    writer.finish()
    return list(csv.DictReader(io.StringIO(file.getvalue().decode())))


def test_times_and_numbers_are_written_exactly():
    t_ns = [0, -1, -1_500_000_000, 10**10, 1700000000000000100, 4 * 10**18]
    x = [0.1 + 0.2, 1e-300, -1e100, 5e-324, 1 / 3, 0]
    rows = written(t_ns, x)
    assert [row["t"] for row in rows] == [format_seconds(stamp) for stamp in t_ns]
    assert [(float(row["a"]), float(row["a_var"])) for row in rows] == [(value, 2 * value) for value in x]


def test_ids_are_no_formulas_and_stay_distinct():
    ids = ["=1+1", "'=1+1", "@a", "-1", 'a,"b"', "cart/7"]
    rows = written(range(6), range(6), ids)
    assert [row["id"] for row in rows] == ["'=1+1", "''=1+1", "'@a", "'-1", 'a,"b"', "cart/7"]


@pytest.mark.parametrize("states", [["t"], ["x", "x_var"], ["id"]])
def test_a_state_cannot_take_the_name_of_another_column(states):
    with pytest.raises(LogError, match=f"two columns named '{states[-1]}'"):
        check_names(states, ["id"])


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("good")

    def interrupted():
        with whole_file(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (path.read_text(), list(tmp_path.iterdir())) == ("good", [path])


def test_a_link_and_the_permissions_outlast_a_write(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with whole_file(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_reported():
    with (
        pytest.raises(LogError, match="cannot write /dev/full: No space"),
        whole_file(Path("/dev/full")) as file,
    ):
        file.write(b"estimates")


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_under_another_name(tmp_path, link):
    log, other = tmp_path / "log.csv", tmp_path / "other.csv"
    log.touch()
    link(log, other)
    with pytest.raises(LogError, match="is an input"):
        refuse_overwriting([other], [log])


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_an_infinite_variance_can_be_read_back(suffix, tmp_path):
    with track_writer(path := tmp_path / f"out.{suffix}", ["x"]) as writer:
        writer.write(np.array([0, 1]), np.zeros((2, 1)), np.array([[[np.inf]], [[2.0]]]), {})
    if suffix == "jsonl":
        assert [json.loads(line)["x_var"] for line in path.read_text().splitlines()] == [None, 2]
    else:
        assert (pl.read_csv if suffix == "csv" else pl.read_parquet)(path)["x_var"].to_list() == [np.inf, 2]
