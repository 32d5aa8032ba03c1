"""Timing rivals in turns, and judging the result."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

ROUNDS = 7
Trial = Callable[[], float]


@dataclass(frozen=True)
class Verdict:
    work: str
    measured: str
    target: str = "none"
    is_met: bool = True


def at_least(work: str, ratio: float, target: float, of: str) -> Verdict:
    return Verdict(work, f"{ratio:.{3 if ratio < 1000 else 4}g} x {of}", f"{target:g} x", ratio >= target)


def under(work: str, value: float, target: float, unit: str) -> Verdict:
    return Verdict(work, f"{value:.3g} {unit}", f"under {target:g}", value < target)


def timing(run: Callable[[], object], steps: int) -> Trial:
    """Microseconds for each step."""

    def trial() -> float:
        started = time.perf_counter()
        run()
        return (time.perf_counter() - started) * 1e6 / steps

    return trial


def repeated(run: Callable[[], object], steps: int) -> Trial:
    """`timing`, for a second at least. A shared machine changes speed more often, which a short trial would catch."""

    def trial() -> float:
        once, times = timing(run, steps), []
        while sum(times) * steps < 1e6:
            times.append(once())
        return statistics.mean(times)

    return trial


def in_turns(title: str, trials: Mapping[str, Trial], unit: str, rounds: int = ROUNDS) -> dict[str, float]:
    """Each one's median. Taking turns spreads the machine's moods over all of them."""
    results = [[trial() for trial in trials.values()] for _ in range(rounds)]
    print(f"\n{title}: median (least to most) of {rounds} rounds, {unit}")
    medians = {}
    for name, values in zip(trials, zip(*results, strict=True), strict=True):
        medians[name] = statistics.median(values)
        print(f"  {name:<24}{medians[name]:10.3f}  ({min(values):.3f} to {max(values):.3f})", flush=True)
    return medians
