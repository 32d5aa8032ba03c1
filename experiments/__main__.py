"""Run the experiments, and rewrite the comparison page."""

import argparse
import logging
from pathlib import Path

from experiments import aqm, attitude, battery, cart, learning, navigation, pendulum, seasonal, textbook

_ROOT = Path(__file__).resolve().parent.parent
_HEADING = """# The models and estimators compared

`make comparison` runs these experiments, which are in `experiments/`, and rewrites this page. The first sections use
public recordings that are not part of this project; `ARGS=FOLDER` says where they are. The rest are seeded simulations.
"""

parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
parser.add_argument("recordings", nargs="?", type=Path, default=_ROOT.parent / "shared" / "data")
recordings = parser.parse_args().recordings
if not recordings.is_dir():
    parser.error(f"there is no folder of recordings at {recordings}")

logging.getLogger("kfstream").setLevel(logging.ERROR)  # some of these filters are meant to fail
images = _ROOT / "docs" / "images"
images.mkdir(exist_ok=True)
sections = [
    _HEADING,
    attitude.section(recordings),
    navigation.section(recordings),
    battery.section(recordings),
    seasonal.section(recordings),
    cart.section(),
    textbook.section(),
    aqm.section(images),
    learning.section(images),
    pendulum.section(),
]
(_ROOT / "docs" / "comparison.md").write_text("\n".join(sections))
print("wrote docs/comparison.md")
