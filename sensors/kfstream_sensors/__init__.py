"""Simulated sensors and a faulty link, as seeded generators. `kfstream sim` is their command."""

from kfstream_sensors.aqm import Aqm
from kfstream_sensors.cart import Cart
from kfstream_sensors.link import Link
from kfstream_sensors.sample import Sample

__all__ = ["Aqm", "Cart", "Link", "Sample"]
