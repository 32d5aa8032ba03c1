"""Leaving the further cases of a parametrised test to the slow run."""

import pytest


def slow(*cases):
    return [
        pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow) for case in cases
    ]


def first_quick(cases, quick=1):
    """Only the first `quick` of them are in the quick run."""
    cases = list(cases)
    return [*cases[:quick], *slow(*cases[quick:])]
