"""The outcomes of the measurements that `publish` sent, by sensor, from the filters' `stats` before and after."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from kfstream import Client, ServiceError
from kfstream.model.spec import ModelSpec
from kfstream.offline.replay.advice import REFUSALS, Tally

# Each id costs two requests, and a sample of this size is enough for a fleet.
_MOST_FOLLOWED = 1000


class Tallies:
    def __init__(self, client: Client, specs: Mapping[str, ModelSpec]) -> None:
        self._client, self._specs = client, specs
        self._by_model: defaultdict[str, Tally] = defaultdict(Tally)
        self._before: dict[str, dict[str, Any]] = {}  # the stats of each id that is followed

    def note(self, id: str, sensor: str | None, values: int) -> None:
        """Call this before a measurement is sent."""
        if id not in self._before:
            if len(self._before) >= _MOST_FOLLOWED:
                return
            self._before[id] = self._stats(id)
        if sensor and values:
            sent = self._by_model[id.partition("/")[0]].sensors[sensor]
            sent.readings += 1
            sent.values += values

    def follows(self, id: str) -> bool:
        return id in self._before

    def settle(self, id: str) -> dict[str, Any]:
        """Count what a filter has done, once all is acknowledged and before it starts afresh. Returns its stats."""
        before, after = self._before.pop(id), self._stats(id)
        tally = self._by_model[id.partition("/")[0]]
        tally.outcomes += Counter(after.get("outcomes")) - Counter(before.get("outcomes"))
        for name, count in after.get("nis_count", {}).items():
            sensor, earlier = tally.sensors[name], before.get("nis_count", {}).get(name, 0)
            sensor.nis_count += count
            sensor.nis_sum += after["nis_sum"][name]
            sensor.outliers += after["outliers"][name]
            if 0 < earlier <= count:  # or another client has reset it meanwhile
                sensor.nis_count -= earlier
                sensor.nis_sum -= before["nis_sum"][name]
                sensor.outliers -= before["outliers"][name]
        return after

    def finish(self, outcomes: Counter[str]) -> dict[str, Tally]:
        """By model. `outcomes` are those of all that was sent."""
        for id in list(self._before):
            if stats := self.settle(id):
                tally = self._by_model[id.partition("/")[0]]
                tally.health[stats["health"]] += 1
                for name, state in stats.get("sensors", {}).items():
                    tally.sensors[name].states[state] += 1
        for name, tally in self._by_model.items():
            if len(self._by_model) == 1:  # a filter's own counts have other clients' measurements too
                tally.outcomes = outcomes
            _share_out_refusals(self._specs[name], tally)
        return self._by_model

    def _stats(self, id: str) -> dict[str, Any]:
        try:
            return self._client.stats(id)
        except ServiceError as error:
            if error.code != "unknown_id":
                raise
            return {}


def _share_out_refusals(spec: ModelSpec, tally: Tally) -> None:
    """The service counts outcomes by filter. A sensor's losses go to the outcome whose count is nearest."""
    for name, own in spec.sensors.items():
        sensor = tally.sensors[name]
        lost = sensor.readings - sensor.nis_count
        causes = [*REFUSALS, "duplicate", *["predicted"] * bool(own.range or own.missing)]
        distances = {cause: abs(tally.outcomes[cause] - lost) for cause in causes if tally.outcomes[cause]}
        if lost > 0 and distances:
            cause = min(distances, key=distances.__getitem__)
            if cause == "predicted":
                sensor.missing = min(lost, tally.outcomes[cause])
            else:
                sensor.refused[cause] = min(lost, tally.outcomes[cause])
