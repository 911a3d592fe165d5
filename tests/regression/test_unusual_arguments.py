"""Arguments in a form that is near the usual one."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import autobias as ab


@pytest.mark.parametrize("container", [np.array, list, pd.Series])
def test_trials_must_be_named(container):
    with pytest.raises(ab.AutobiasError, match="Name the column of trials"):
        ab.families.Binomial(trials=container([3, 4]))


def test_a_scan_takes_a_lazy_frame():
    data = ab.datasets.endometrial()
    columns = pl.DataFrame({name: data[name].to_numpy() for name in ("PI", "NV")})
    lazy, eager = (
        ab.scan("HG ~ EH", data, ab.families.Binomial(), columns=given).to_frame()
        for given in (columns.lazy(), columns)
    )
    assert list(lazy.index) == ["PI", "NV"]
    assert_array_equal(lazy.estimate, eager.estimate)


def test_a_fit_has_its_own_copy_of_a_family_s_settings():
    r = np.random.default_rng(0)
    data = pd.DataFrame({"x": r.normal(size=40), "a": r.choice(list("pqr"), 40)})
    for order in list("rpq"), np.array(list("rpq")):
        fit = ab.regress("a ~ x", data, ab.families.Cumulative(order=order), method="ml")
        order.sort()
        np.testing.assert_allclose(fit.update().coef, fit.coef, 1e-6)


def test_the_levels_of_an_index_are_matched_by_name():
    r = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(4), range(4)], names=["id", "time"])
    data = pd.DataFrame({"x": r.normal(size=16), "y": r.normal(size=16)}, index)
    w = pd.Series(r.integers(1, 5, 16), index)

    def results(w):
        fit = ab.regress("y ~ x", data, ab.families.Gaussian(), method="ml", weights=w, offset=w)
        return fit.coef, fit.robust("HC0", w).cov.diagonal()

    for swapped in w.swaplevel(), w.swaplevel().sort_index():
        np.testing.assert_allclose(results(swapped), results(w))
    with pytest.raises(ab.AutobiasError, match="different orders"):
        ab.el.mean(data.y, weights=swapped)
    with pytest.raises(ab.AutobiasError, match="same names"):
        results(swapped.rename_axis(["time", "unit"]))
