"""Identifiability: values that a log hardly determines, and values that it determines only together."""

import math

import numpy as np
from scipy.sparse import csgraph

from kfstream.analysis.search import DECADE, WITHIN_CHANCE, Maximiser
from kfstream.model.compiled import Floats

# Together means that the others can imitate all but this share of a value's effect on the readings,
_LEAST_OWN_SHARE = 1 / 30
_WIDEST_DEVIATION = 0.3  # and that this leaves its logarithm so uncertain.


def vague(search: Maximiser, powers: Floats) -> list[int]:
    """The unknowns that could be ten times larger or smaller."""
    steps = DECADE * np.diag(np.maximum(np.abs(powers), 1))
    return [
        index
        for index, step in enumerate(steps)
        if max(search.run(search.moved(search.values, way * step)).score for way in (1, -1))
        > search.best.score - WITHIN_CHANCE
    ]


def _effect(search: Maximiser, step: Floats) -> Floats:
    """A step's effect on the NIS of each reading. A level that is too small to matter is raised until it does."""
    while True:
        up, down = (search.run(search.moved(search.values, way * step)).nis for way in (1, -1))
        if np.linalg.norm(up - down) > 0.02 or np.abs(step).max() > 200:
            return (up - down) / 4
        step += np.sign(step) * min(np.abs(step).max(), DECADE)


def together(search: Maximiser) -> list[list[int]]:
    """Groups within which one value can make up for another.

    Half the change in a reading's NIS is close to that in its log-likelihood, so the products of the effects
    are close to the Fisher information.
    """
    if len(search.values) < 2:
        return []
    steps = np.diag(search.widths() / 4)
    effects = np.array([_effect(search, step) for step in steps])
    sizes = np.linalg.norm(effects, axis=1)
    if len(felt := np.flatnonzero((sizes > 1e-3) & (sizes < math.inf))) < 2:
        return []
    directions = effects[felt] / sizes[felt, None]
    covariance = np.linalg.inv(directions @ directions.T + 1e-9 * np.eye(len(felt)))
    inflation = covariance.diagonal()
    deviations = steps.diagonal()[felt] / sizes[felt] * np.sqrt(inflation)
    is_open = (inflation > 1 / _LEAST_OWN_SHARE) & (deviations > _WIDEST_DEVIATION)
    # A row of this holds how much of each other effect goes into imitating one.
    links = is_open[:, None] & (np.abs(covariance) / inflation[:, None] > 0.2)
    count, labels = csgraph.connected_components(links, directed=False)
    return [group for label in range(count) if len(group := felt[labels == label].tolist()) > 1]
