"""`kfstream replay` on a long CSV file: its memory, its scaling, and its speed beside pandas with FilterPy."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STEP = 0.1
MOST_MB, MOST_SCALING, LEAST_RATIO = 500, 11, 20


def write_log(path: str, rows: str) -> None:
    import numpy as np
    import polars as pl

    random, count = np.random.default_rng(0), int(rows)
    z = np.round(np.cumsum(random.normal(0, 0.1, (count, 2)), axis=0) + random.normal(size=(count, 2)), 4)
    z[random.random(count) < 0.1] = np.nan
    pl.DataFrame({"t": np.round(np.arange(count) * STEP, 1), "x": z[:, 0], "y": z[:, 1]}).fill_nan(
        None
    ).write_csv(path)


def run_peer(log: str, output: str) -> None:
    """The same job as a user would write it: the same model, and the same columns out."""
    import numpy as np
    import pandas as pd
    from filterpy.kalman import KalmanFilter

    table, kf = pd.read_csv(log), KalmanFilter(4, 2)
    kf.x, kf.P, kf.H = np.zeros(4), np.diag([1e8, 1e8, 1e4, 1e4]), np.eye(2, 4)
    kf.F = np.kron([[1, STEP], [0, 1]], np.eye(2))
    kf.Q = np.kron([[STEP**3 / 3, STEP**2 / 2], [STEP**2 / 2, STEP]], np.eye(2))
    out = np.empty((len(table), 8))
    for row, (z, present) in enumerate(
        zip(table[["x", "y"]].to_numpy(), table["x"].notna().to_numpy(), strict=True)
    ):
        if row:
            kf.predict()
        if present:
            kf.update(z)
        out[row, :4], out[row, 4:] = kf.x, kf.P.diagonal()
    pd.DataFrame(out, index=table["t"]).to_csv(output)


def timed(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def last_row(path: Path) -> list[float]:
    with path.open("rb") as file:
        file.seek(-1000, os.SEEK_END)
        return [float(cell) for cell in file.read().splitlines()[-1].split(b",")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        short, long, ours, theirs = (
            Path(folder, f"{name}.csv") for name in ("short", "long", "ours", "theirs")
        )
        timed(__file__, "write_log", short, rows // 10)
        timed(__file__, "write_log", long, rows)

        def replay(log: Path) -> tuple[float, float]:
            ours.unlink(missing_ok=True)
            return timed("-m", "kfstream", "replay", "constant_velocity_2d", log, "-o", ours)

        replay(short)  # loads the compiled kernels
        before = [(replay(short), replay(long)) for _ in range(2)]
        peer = timed(__file__, "run_peer", long, theirs)
        runs = [*before, (replay(short), replay(long))]
        if any(abs(a - b) > 1e-6 for a, b in zip(last_row(ours), last_row(theirs), strict=True)):
            sys.exit("the answers differ")
    tenth, whole = (statistics.median(run[size][0] for run in runs) for size in (0, 1))
    memory = max(run[1][1] for run in runs)
    print(f"{rows:,} rows: {whole:.1f} s and {memory:.0f} MB (target: under {MOST_MB}); the answers agree")
    print(f"{rows // 10:,} rows: {tenth:.1f} s; ratio {whole / tenth:.1f} (target: at most {MOST_SCALING})")
    print(
        f"pandas with FilterPy: {peer[0]:.0f} s and {peer[1]:.0f} MB; "
        f"ratio {peer[0] / whole:.1f} (target: {LEAST_RATIO})"
    )
    sys.exit(memory >= MOST_MB or whole / tenth > MOST_SCALING or peer[0] / whole < LEAST_RATIO)


if __name__ == "__main__":
    if sys.argv[1:2] == ["write_log"]:
        write_log(*sys.argv[2:])
    elif sys.argv[1:2] == ["run_peer"]:
        run_peer(*sys.argv[2:])
    else:
        main()
