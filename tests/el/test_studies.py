"""Empirical likelihood inside studies."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from models import skewed_mean


@pytest.mark.slow
def test_plain_interval_undercovers_and_corrections_help():
    def tests(y):
        def pvalue(**options):
            return ab.el.test(lambda mean, row: row - mean, 1.0, y, **options).pvalue

        assert isinstance(y, jax.core.Tracer)
        found = {"plain": pvalue(), "f": pvalue(method="f")}
        return ab.Estimate(y.mean(), pvalue=found | {"adjusted": pvalue(correction="adjusted")})

    study = skewed_mean.study(10, 2000, {"plain": skewed_mean.METHODS["plain"], "tests": tests})
    coverage = {name: np.mean(p > 0.05) for name, p in study.pvalues["tests"].items()}
    lower, upper = study.limits["plain"]["own"][:, 0, 0].T
    assert_allclose((lower < 1) & (upper > 1), study.pvalues["tests"]["plain"] > 0.05)
    assert 0.77 < coverage["plain"] < 0.85
    assert min(coverage["f"], coverage["adjusted"]) > coverage["plain"] + 0.02


def test_a_batch_reports_trouble_by_status():
    samples = np.array([[0.0, 1, 2, 5], [2, 3, 4, 5], [1, 1, 1, 1], [0, 1, np.nan, 3]])
    batch = jax.vmap(lambda y: ab.el.test(lambda mean, row: row - mean, 1.0, y))(samples)
    status = ab.Status
    expected = [status.CONVERGED, status.OUTSIDE, status.UNIDENTIFIED, status.NOT_FINITE]
    assert batch.status.tolist() == expected
    assert_allclose(batch.pvalue[1:], [0, np.nan, np.nan])
