"""Bags that are written here, for what the real ones do not cover."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from mcap.writer import Writer as McapWriter
from pytest import approx
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

import kfstream
from serving import command, walk

STORE = get_typestore(Stores.LATEST)
EXACT = walk("exact", sensors={"y": {"H": [[1]], "R": 0}})
EPOCH = 1_700_000_000 * 10**9


def message(kind, *fields):
    return STORE.types[kind](*fields)


@pytest.fixture(params=StoragePlugin)
def bag(request, tmp_path):
    """Headings with stamps on a simulation's clock and out of order, and a topic with no stamp."""
    with Writer(tmp_path / "bag", version=9, storage_plugin=request.param) as writer:
        for topic, kind in (
            ("/heading", "geometry_msgs/msg/QuaternionStamped"),
            ("/volts", "std_msgs/msg/Float64"),
        ):
            connection = writer.add_connection(topic, kind, typestore=STORE)
            for index, second in enumerate((2, 1, 3)):
                header = message("std_msgs/msg/Header", message("builtin_interfaces/msg/Time", second, 1), "")
                turn = message(
                    "geometry_msgs/msg/Quaternion", 0, 0, math.sin(second / 2), math.cos(second / 2)
                )
                content = message(kind, header, turn) if topic == "/heading" else message(kind, 12.0)
                writer.write(connection, EPOCH + index, STORE.serialize_cdr(content, kind))
    return tmp_path / "bag"


def test_a_ros2_bag_goes_by_its_header_stamps(bag):
    for log in (bag, next(path for path in bag.iterdir() if path.suffix != ".yaml")):
        track = kfstream.replay(EXACT, log, map={"y": "/heading.quaternion.yaw"})
        assert (track.t_ns.tolist(), track.x[:, 0]) == (
            [10**9 + 1, 2 * 10**9 + 1, 3 * 10**9 + 1],
            approx([1, 2, 3]),
        )
    assert "/volts: 3 of std_msgs/msg/Float64" in command("inspect", bag).stdout


def test_two_clocks_are_not_mixed(bag):
    columns = {"x": "/heading.quaternion.yaw", "y": "/volts.data"}
    with pytest.raises(kfstream.LogError, match="--time log_time"):
        kfstream.replay("constant_velocity_2d", bag, map=columns)
    assert kfstream.replay("constant_velocity_2d", bag, map=columns, time="log_time").t_ns[0] == EPOCH
    with pytest.raises(kfstream.LogError, match=r"no column '/volts\.dat'"):
        kfstream.replay(EXACT, bag, map={"y": "/volts.dat"})


def test_a_cut_off_mcap_opens_up_to_its_last_whole_chunk(tmp_path, caplog):
    with (path := tmp_path / "cut.mcap").open("wb") as file:
        writer = McapWriter(file, chunk_size=500)
        writer.start()
        channel = writer.register_channel("tank", "json", 0)
        for second in range(200):
            writer.add_message(channel, second * 10**9, json.dumps({"depth": second}).encode(), 0)
        writer.finish()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    levels = kfstream.replay(EXACT, path, map={"y": "tank.depth"}).x[:, 0]
    assert 50 < len(levels) < 200
    assert (levels == np.arange(len(levels))).all()
    assert "cut off" in caplog.text


def test_without_the_extra_the_install_command_is_given(bag):
    code = "import sys, kfstream.cli.main; sys.modules['rosbags'] = None; "
    code += f"sys.argv[1:] = ['inspect', {str(bag)!r}]; kfstream.cli.main.main()"
    assert (
        "pip install '.[ros]'"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
