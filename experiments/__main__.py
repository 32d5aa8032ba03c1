import logging
from pathlib import Path

from experiments import aqm, cart, learning, pendulum, textbook

_DOCS = Path(__file__).resolve().parent.parent / "docs"
_HEADING = """# The estimators compared

`make comparison` runs these seeded experiments, which are in `experiments/`, and rewrites this page.
"""

logging.getLogger("kfstream").setLevel(logging.ERROR)  # some of these filters are meant to fail
images = _DOCS / "images"
images.mkdir(exist_ok=True)
sections = [
    _HEADING,
    cart.section(),
    textbook.section(),
    aqm.section(images),
    learning.section(images),
    pendulum.section(),
]
(_DOCS / "comparison.md").write_text("\n".join(sections))
print("wrote docs/comparison.md")
