"""Latitude and longitude through a real service."""

import numpy as np
import pymap3d.vincenty
from pytest import approx

import kfstream
from serving import Service, command

STARTS = {"a": (48, 11), "b": (-34, 151), "c": (41, -74), "d": (-1, 37)}


def write_log(path, times):
    """Each goes north at 200 m/s."""
    rows = [
        f"{t},{id},{latitude:.9f},{longitude}\n"
        for t in times
        for id, (start, longitude) in STARTS.items()
        for latitude in [pymap3d.vincenty.vreckon(start, longitude, 200.0 * t, 0)[0]]
    ]
    path.write_text("t,id,lat,lon\n" + "".join(rows))
    return {row.split(",")[1]: [float(each) for each in row.split(",")[2:]] for row in rows}


def test_each_of_a_fleet_keeps_its_origin_when_publish_and_the_service_start_again(tmp_path):
    for times in (range(80), range(80, 83)):
        last = write_log(log := tmp_path / "log.csv", times)
        with (
            Service("gps", "--data", tmp_path / "data") as service,
            kfstream.Client(service.address) as client,
        ):
            heard = client.subscribe("gps/d")
            assert command("publish", log, "--connect", service.address).returncode == 0
            estimates = {id: client.get(f"gps/{id}") for id in STARTS}
            first = next(heard)
    for id, estimate in estimates.items():
        assert [estimate.latitude, estimate.longitude] == approx(last[id], abs=1e-6)
        assert (estimate.x, estimate.health) == (approx(np.array([0, 200 * 82, 0, 200]), abs=0.05), "ok")
    assert (first.z, first.longitude) == (approx([0, 200 * 80], abs=0.05), approx(37))
