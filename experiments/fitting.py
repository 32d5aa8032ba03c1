"""`kfstream fit`, as a user runs it."""

import subprocess
import sys
from pathlib import Path


def run_fit(*arguments: str | Path) -> str:
    """The tuned model's text."""
    command = [sys.executable, "-m", "kfstream", "fit", *arguments]
    return subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout
