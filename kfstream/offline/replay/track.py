"""What a replay gives."""

from dataclasses import dataclass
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
