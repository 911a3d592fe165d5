"""A table's p-values come from the statistic behind its intervals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab

SAMPLE = np.random.default_rng(3).exponential(size=25) - 0.7


@pytest.fixture(scope="module")
def firth():
    return ab.regress("HG ~ NV + PI + EH", ab.datasets.endometrial(), ab.families.Binomial())


@pytest.mark.parametrize(("interval", "test"), [("profile", "lr"), ("score", "score")])
def test_p_values_are_those_of_the_matching_test(firth, interval, test):
    table = firth.to_frame(method=interval)
    assert_allclose(table.pvalue, [firth.test(name, test).pvalue for name in firth.names])
    assert_allclose(table.z, np.sign(table.estimate) * stats.norm.isf(table.pvalue / 2))
    assert f"{table.pvalue['NV']:.4f}" in firth.summary(method=interval)


@pytest.mark.parametrize("method", ["wald", "profile", "score", "basic", "studentised", "bca"])
def test_the_interval_at_one_minus_p_ends_at_zero(firth, method):
    pvalue = firth.to_frame(method=method).pvalue["PI"]
    assert firth.confint(1 - pvalue, method, parameters="PI")[0, 1] == pytest.approx(0, abs=1e-7)


@settings(max_examples=8)
@given(st.floats(-1, 1), st.floats(0.5, 0.99))
def test_normal_ratios_have_their_closed_form_and_agree_with_the_limits(shift, level):
    y = SAMPLE + shift
    fit = ab.regress("y ~ 1", pd.DataFrame({"y": y}), ab.families.Gaussian(), method="ml")
    table = fit.to_frame(level, "profile")
    ratio = len(y) * np.log(np.mean(y**2) / y.var())
    assert_allclose(table.pvalue, [stats.chi2.sf(ratio, 1), 0], rtol=1e-5)
    assert (table.pvalue < 1 - level).equals(table.lower * table.upper > 0)


def test_parameters_that_cannot_be_zero_have_no_p_value():
    model = ab.Model(
        lambda theta, y: -((y - theta["a"]) ** 2) / 2 - np.log(2 * np.pi) / 2 + 0 * theta["b"],
        ab.support.real,
        constraints={"a": ab.support.interval(1, 9)},
    )
    fit = ab.fit(model, SAMPLE + 3, init={"a": 2.0, "b": 1.0}, method="ml", fixed={"b": 1.0})
    assert fit.to_frame(method="profile").pvalue.isna().all()
    assert "no p-value for a:" in " ".join(fit.summary(method="profile").split())


@pytest.mark.slow
def test_empirical_likelihood_and_gmm_tables_use_their_ratios():
    fit = ab.el.mean(SAMPLE)
    assert_allclose(fit.to_frame(method="f").pvalue, fit.test(0.0, "f").pvalue)
    fit = ab.indirect.gmm(
        lambda theta, y: (y + 1 - np.e ** theta["a"], y**2 - theta["b"]),
        SAMPLE,
        init={"a": 0.0, "b": 1.0},
        constraints={"b": ab.support.interval(0.01, 9)},
    )
    pvalues = fit.to_frame(method="profile").pvalue
    assert_allclose(pvalues, [fit.test("a", "lr").pvalue, np.nan])
    assert pvalues["a"] != pytest.approx(fit.to_frame().pvalue["a"], rel=0.05)
