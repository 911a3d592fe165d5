"""Regressions and their effects on more rows than one block holds."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import autobias as ab
from autobias import families
from autobias.regression import effects
from autobias.regression.families.base import least_squares
from autobias.regression.matrices import independent_columns


def table(n, p):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    return data.assign(y=1.0 * (rng.logistic(size=n) < data.x0))


@pytest.mark.slow
def test_effects_over_many_rows_are_right_and_stack_no_designs(monkeypatch):
    data = table(20_011, 10)
    formula = "y ~ " + " + ".join(data.columns[:-1])
    fit = ab.regress(formula, data, families.Binomial, method="ml")
    tracemalloc.start()
    try:
        effects.read_effect(fit._reading, fit.params, "marginal", None, None, "observed")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10 * fit.x["beta"].nbytes
    found = fit.effect("marginal")
    expected = smf.logit(formula, data).fit(disp=False, tol=1e-12).get_margeff()
    assert_allclose(found.estimate, expected.margeff, rtol=1e-7)
    assert_allclose(found.se, expected.margeff_se, rtol=1e-6)
    eta = fit.x["beta"] @ fit.coef
    odds = [special.logit(special.expit(eta + step).mean()) for step in (0, *fit.coef[1:])]
    assert_allclose(fit.effect("odds_ratio").estimate, np.exp(odds[1:] - odds[0]), rtol=1e-10)
    monkeypatch.setattr(effects, "_MOST_ENTRIES", 15 * len(data))
    with pytest.raises(ab.AutobiasError, match="distinct columns"):
        fit.effect("difference")


@pytest.mark.slow
def test_blocks_change_no_interval_or_study(monkeypatch):
    fit = ab.regress("y ~ x0 * x1", table(61, 2), families.Binomial)

    def results():
        effect = fit.effect("marginal", "x0", method="corrected")
        study = ab.study(
            fit.model,
            fit.params,
            fit.x,
            quantities={"q": effect},
            methods="mean",
            replicates=8,
            key=0,
        )
        limits = effect.confint(method="profile"), effect.confint(0.5, "percentile", replicates=19)
        return np.concatenate([effect.coef, *limits, study.estimates["mean"]], axis=None)

    whole = results()
    monkeypatch.setattr(effects, "_BLOCK_NUMBERS", 100)
    assert_allclose(results(), whole, rtol=1e-8)


def test_aliasing_and_starts_see_every_block_of_rows():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(9000, 60)), rng.normal(size=9000), rng.random(9000)
    expected = np.linalg.solve(x.T * weights @ x, x.T * weights @ y)
    assert_allclose(least_squares(x, y, weights), expected, atol=1e-12)
    x[:, 1:5] = x[:, :1]
    x[[0, 4000, -1], [1, 2, 3]] += 1
    assert np.flatnonzero(~independent_columns(x[:, :2], x[:, 2:])).tolist() == [4]


def test_a_regression_shares_no_memory_with_the_frame():
    values = np.asfortranarray(table(50, 2))
    data = pd.DataFrame(values, columns=["x0", "x1", "y"], copy=False)
    fit = ab.regress("y ~ x0 + offset(x1) - 1", data, families.Binomial)
    held = [
        fit.y,
        *fit.x.values(),
        *(c.to_numpy() for _, c in fit._reading.covariates.frame.items()),
    ]
    assert not any(np.shares_memory(own, values) for own in held)
