"""Marks for some of a test's cases, where the others are enough outside CI."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_except(cases, *kept):
    assert set(kept) <= set(cases)
    return [case if case in kept else slow(case) for case in cases]
