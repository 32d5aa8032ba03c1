"""Leaving the further cases of a parametrised test to the slow run."""

import pytest


def slow(*cases):
    return [
        pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow) for case in cases
    ]


def seeds(count, quick):
    """Only the first `quick` of them are in the quick run."""
    return [*range(quick), *slow(*range(quick, count))]
