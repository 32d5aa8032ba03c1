"""The errors of one filter's estimates and of its raw readings, against the simulator's truth."""

import math
from collections import defaultdict

from kfstream import Estimate
from kfstream.model.spec import ModelSpec
from kfstream_clients.demo.scenes import Scene
from kfstream_clients.watch.history import known


class Rmse:
    def __init__(self) -> None:
        self.count = 0
        self._squares = 0.0

    def add(self, error: float) -> None:
        self.count += 1
        self._squares += error * error

    @property
    def value(self) -> float | None:
        return math.sqrt(self._squares / self.count) if self.count else None


class Score:
    """Each reading that the filter saw is paired with the estimate published in answer, with no hindsight.

    A state that no sensor reads is scored on every estimate, and none is scored while it is still unknown.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self._periods = ModelSpec.model_validate(scene.model).state_periods
        self.newest: Estimate | None = None
        self.truth: dict[str, float] = {}  # at the newest estimate's time
        self.readings: dict[str, float] = {}
        self.outcomes: dict[str, int] = {}
        self.estimated: dict[str, Rmse] = defaultdict(Rmse)
        self.raw: dict[str, Rmse] = defaultdict(Rmse)
        self.accepted: dict[str, Rmse] = defaultdict(Rmse)  # the raw readings that passed the gate

    def add(self, estimate: Estimate) -> None:
        if not estimate.truth or estimate.reading_t_ns is None:
            return
        sent = {state: value for state, value in estimate.truth.items() if value is not None}
        truth_at_reading = sent | self.scene.unsent_truth(estimate.reading_t_ns)
        # A late reading is answered with the newest state, whose truth came with an earlier message.
        if estimate.reading_t_ns == estimate.t_ns:
            self.truth = truth_at_reading
        elif self.newest is None or self.newest.t_ns != estimate.t_ns:
            return
        self.newest = estimate
        read = self.scene.reads.get(estimate.sensor or "")
        for state, value, is_known in zip(
            self.scene.model["states"], estimate.x, known(estimate), strict=True
        ):
            if is_known and (state == read or state not in self.scene.reads.values()):
                self.estimated[state].add(self._error(state, value, self.truth))
        if read and estimate.z and (reading := estimate.z[0]) is not None:
            self.readings[read] = reading
            error = self._error(read, reading, truth_at_reading)
            self.raw[read].add(error)
            if estimate.status != "gated":
                self.accepted[read].add(error)

    def _error(self, state: str, value: float, truth: dict[str, float]) -> float:
        error = value - truth[state]
        return math.remainder(error, period) if (period := self._periods.get(state)) else error
