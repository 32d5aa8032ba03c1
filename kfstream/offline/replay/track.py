"""What a replay gives."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.stamps import NS


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Track:
    """One row for each distinct time (and id): the estimate after all of that time's updates.

    `x` is rows by states, and `P` rows by states by states. `id` is each row's, or None if the logs have no
    ids. `summary` holds `outcomes`, `log_likelihood`, `mean_nis` by sensor, and a count of `events` by kind.
    `outputs`, `outputs_var` and `modes` (their probabilities) have a column for each name in the model.
    """

    states: tuple[str, ...]
    t_ns: NDArray[np.int64]
    x: NDArray[np.float64]
    P: NDArray[np.float64]
    id: NDArray[np.object_] | None
    summary: dict[str, Any]
    # In degrees, where the log had positions.
    latitude: NDArray[np.float64] | None = None
    longitude: NDArray[np.float64] | None = None
    altitude: NDArray[np.float64] | None = None
    outputs: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    outputs_var: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    modes: dict[str, NDArray[np.float64]] = field(default_factory=dict)

    @cached_property
    def t(self) -> NDArray[np.float64]:
        """The times in seconds."""
        seconds = self.t_ns / NS
        # An epoch stamp would be rounded twice: to a float, and by the division.
        large = np.abs(self.t_ns) > 2**53
        whole, fraction = np.divmod(self.t_ns[large], NS)
        seconds[large] = whole + fraction / NS
        return seconds

    def __len__(self) -> int:
        return len(self.t_ns)

    def __repr__(self) -> str:
        return f"<Track: {len(self)} estimates of {', '.join(self.states)}>"


def further_fields(track: Track) -> dict[str, Any]:
    """Those that are written after the states and their variances."""
    names = (each.name for each in fields(track) if each.name not in ("states", "t_ns", "x", "P", "summary"))
    return {name: value for name in names if (value := getattr(track, name)) is not None}
