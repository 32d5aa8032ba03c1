"""`replay` and `Filter` on linear models."""

from collections.abc import Iterator

import numpy as np

import kfstream
from benchmarks import peers
from benchmarks.measure import Verdict, at_least, in_turns, repeated
from benchmarks.peers import Run, check_agreement
from benchmarks.problems import PLANE, STEP, Floats, Problem, dense, plane_over

STEPS = 100_000


def replaying(problem: Problem, t: Floats, z: Floats) -> Run:
    model = kfstream.load_model(problem.model())

    def run() -> tuple[Floats, Floats]:
        track = kfstream.replay(model, {"t": t, "y": z}, as_arrived=True)
        return track.x, track.P

    return run


def times(steps: int) -> Floats:
    return STEP * np.arange(1, steps + 1)


def _race(title: str, runs: dict[str, Run], steps: int) -> dict[str, float]:
    """How many times as fast as each peer the first is."""
    medians = in_turns(title, {name: repeated(run, steps) for name, run in runs.items()}, "us a step")
    ours = medians.pop(next(iter(runs)))
    return {name: median / ours for name, median in medians.items()}


def _against_all(title: str, problem: Problem, steps: int) -> dict[str, float]:
    t, z, whole = times(steps), problem.readings(steps), problem.readings(steps, missing=0)
    runs = {"kfstream": replaying(problem, t, z)}
    for group, readings in ((peers.WITH_GAPS, z), (peers.WITHOUT_GAPS, whole)):
        for name, prepare in group.items():
            runs[name] = prepare(problem, readings)
            check_agreement(name, replaying(problem, t, readings), runs[name])
    return _race(title, runs, steps)


def replay() -> Iterator[Verdict]:
    ratios = _against_all(work := "Replay, even steps", PLANE, STEPS)
    yield at_least(work, ratios.pop("FilterPy"), 100, "FilterPy")
    fastest = min(ratios, key=ratios.__getitem__)
    yield at_least(work, ratios[fastest], 5, f"the fastest other ({fastest})")


def large() -> Iterator[Verdict]:
    ratios = _against_all(work := "Replay, 15 states and 6 channels", dense(15, 6), STEPS // 5)
    fastest = min(ratios, key=ratios.__getitem__)
    yield at_least(work, ratios[fastest], 1, f"the fastest peer ({fastest})")


def jitter() -> Iterator[Verdict]:
    t = np.round(times(STEPS) + np.random.default_rng(3).uniform(-0.3, 0.3, STEPS) * STEP, 6)
    z, gaps = PLANE.readings(STEPS), np.diff(t, prepend=0).tolist()
    runs = {
        "kfstream": replaying(PLANE, t, z),
        "FilterPy": peers.filterpy(PLANE, z, lambda i: plane_over(gaps[i])),
    }
    check_agreement("FilterPy", *runs.values())
    yield at_least(work := "Replay, jittered stamps", _race(work, runs, STEPS)["FilterPy"], 60, "FilterPy")


def late() -> Iterator[Verdict]:
    random, t, z = np.random.default_rng(4), times(STEPS), PLANE.readings(STEPS)
    delays = (random.random(STEPS) < 0.1) * (random.integers(1, 11, STEPS) + 0.5)
    order = np.argsort(np.arange(STEPS) + delays)
    runs = {"late": replaying(PLANE, t[order], z[order]), "in order": replaying(PLANE, t, z)}
    np.testing.assert_array_equal(*(run()[1][-1] for run in runs.values()))
    work = "10% late by 1 to 10 steps"
    yield at_least(work, _race(work, runs, STEPS)["in order"], 0.5, "the in-order rate")


def observe() -> Iterator[Verdict]:
    steps, model = STEPS // 5, kfstream.load_model(PLANE.model())
    z = PLANE.readings(steps)
    calls = [
        (t, row if row is None else row.tolist())
        for t, row in zip(times(steps).tolist(), peers.listed(z), strict=True)
    ]

    def ours() -> tuple[Floats, Floats]:
        filter, x, P = kfstream.Filter(model), np.empty((steps, 4)), np.empty((steps, 4, 4))
        for step, (t, reading) in enumerate(calls):
            estimate = filter.observe(t, reading)
            x[step], P[step] = estimate.x, estimate.P
        return x, P

    runs = {"kfstream": ours, "FilterPy": peers.filterpy(PLANE, z), "OpenCV": peers.opencv(PLANE, z)}
    for name in ("FilterPy", "OpenCV"):
        check_agreement(name, ours, runs[name])
    ratios = _race(work := "`Filter.observe`", runs, steps)
    yield at_least(work, ratios["FilterPy"], 5, "FilterPy")
    yield at_least(work, ratios["OpenCV"], 1, "OpenCV")
