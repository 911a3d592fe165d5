"""The profile interval of a ratio of two means, by GMM, is Fieller's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab


def fieller(y):
    """The piece of the confidence set that holds the estimate."""
    mean = y.mean(axis=0)
    form = np.outer(mean, mean) - stats.chi2.ppf(0.95, 1) * np.cov(y.T, bias=True) / len(y)
    roots = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    if np.iscomplex(roots).any():
        return [-np.inf, np.inf]
    if form[1, 1] > 0:
        return roots
    return [roots[1], np.inf] if mean[0] / mean[1] > roots[1] else [-np.inf, roots[0]]


def profile(y):
    fit = ab.indirect.gmm(lambda mean, row: row - mean, y, init=np.zeros(2))
    return fit.quantity(lambda mean: mean[0] / mean[1]).confint(method="profile")[0]


@pytest.mark.parametrize("denominator", [0.177, -0.3, 0.6, 0.95, 2.0])
def test_a_path_does_not_leap_across_the_pole(denominator):
    z = np.random.default_rng(0).normal(size=(15, 2))
    y = (z - z.mean(axis=0)) / z.std(axis=0) * [1, 2] + [0.94, denominator]
    assert_allclose(profile(y), fieller(y), rtol=1e-6)


def test_no_limit_is_invented_where_the_set_is_unbounded():
    for seed in range(60, 100):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=(15, 2)) @ rng.normal(size=(2, 2)) + rng.normal(size=2) * [1, 0.5]
        found, expected = profile(y), fieller(y)
        # Two rays may be given as their hull, the whole line.
        if np.isfinite(expected).all() or np.isfinite(found).any():
            assert_allclose(found, expected, rtol=1e-5)
