"""Empirical likelihood against emplik and statsmodels."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import chi2

import autobias as ab

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

PEERS = json.loads((Path(__file__).parents[1] / "reference" / "peers.json").read_text("utf-8"))
EMPLIK = {peer["data"]: peer["estimate"] for peer in PEERS if peer["peer"].startswith("emplik")}
MARKS = ab.datasets.marks()
TIME = ab.datasets.clotting()["time"].to_numpy(float)


@pytest.mark.quick
def test_five_means_match_emplik():
    null = [40, 50, 50, 48, 44]
    test = ab.el.test(lambda mean, row: row - mean, null, MARKS)
    assert_allclose(test.statistic, EMPLIK["marks"]["statistic"], rtol=1e-9)
    assert_allclose(test.pvalue, chi2.sf(test.statistic, 5))
    assert_allclose([test.weights.sum(), *test.weights @ MARKS.to_numpy()], [1, *null])


@pytest.mark.quick
def test_mean_matches_emplik_and_statsmodels():
    fit = ab.el.mean(TIME)
    assert_allclose(fit.confint()[0], list(EMPLIK["clotting"].values()), rtol=1e-8)
    test = fit.test(25)
    assert_allclose([test.statistic, test.pvalue], sm.emplike.DescStat(TIME).test_mean(25)[:2])
    assert_allclose(fit.se["mean"], TIME.std() / np.sqrt(18))
    assert "23.722" in fit.summary()
    assert fit.to_frame().loc["mean", "upper"] == fit.confint()[0, 1]


def test_variance_and_volatility_match_statsmodels():
    fit, peer = ab.el.variance(TIME), sm.emplike.DescStat(TIME)
    for value in (150, 400, 1200, 2500):
        assert_allclose(fit.test(value).statistic, peer.test_var(value)[0], rtol=1e-6)
    limits = fit.confint()
    assert_allclose(limits[0], peer.ci_var(100, 2500), rtol=1e-6)
    assert_allclose(ab.el.volatility(TIME).confint(), np.sqrt(255 * limits), rtol=1e-7)


def test_no_variance_exceeds_that_of_the_two_extremes():
    for y in np.random.default_rng(0).choice(TIME, (40, 18)):
        fit, largest = ab.el.variance(y), np.ptp(y) ** 2 / 4
        assert np.isfinite(fit.test(0.99 * largest).statistic)
        for impossible in (fit.test(1.01 * largest), fit.test(-1)):
            assert (impossible.statistic, impossible.status) == (np.inf, ab.Status.OUTSIDE)


def test_correlation_matches_statsmodels():
    pairs = MARKS[["mechanics", "vectors"]]
    fit, peer = ab.el.correlation(*pairs.to_numpy().T), sm.emplike.DescStat(pairs.to_numpy(float))
    assert_allclose(fit.coef, pairs.corr().iloc[0, 1])
    assert_allclose(fit.test(0.3).statistic, peer.test_corr(0.3)[0], rtol=1e-6)
    for limit in fit.confint()[0]:
        assert_allclose(peer.test_corr(limit)[1], 0.05, rtol=1e-5)


@pytest.mark.slow
def test_regression_matches_statsmodels_and_ignores_units():
    y, x = MARKS["mechanics"], sm.add_constant(MARKS[["vectors", "algebra"]])
    fit, peer = ab.el.regression(y, x), sm.OLS(y.to_numpy(float), x.to_numpy()).fit()
    assert_allclose(fit.coef, peer.params)
    assert_allclose(fit.cov, peer.cov_HC0, rtol=1e-7)
    expected = peer.el_test(np.array([0.2]), np.array([1]))[0]
    assert_allclose(fit.test({"vectors": 0.2}).statistic, expected, rtol=1e-6)
    held = ab.el.regression(y, x, fixed={"vectors": 0.2})
    assert_allclose([held.coef[1], held.goodness_of_fit().statistic], [0.2, expected], rtol=1e-6)
    rescaled = ab.el.regression(1e6 * y, x.assign(vectors=1e-3 * x["vectors"] + 20))
    assert_allclose(rescaled.confint()[1], 1e9 * fit.confint()[1], rtol=1e-6)
    with pytest.raises(ab.AutobiasError, match=r"do not determine beta\[1\], beta\[2\]"):
        ab.el.regression(y, x.assign(algebra=2 * x["vectors"]))


def test_poisson_regression_has_the_sandwich_and_the_models_score():
    quine = ab.datasets.quine()
    y, x = quine["Days"].to_numpy(), sm.add_constant(1.0 * (quine["Eth"] == "N").to_numpy())
    offset = np.linspace(-1, 1, len(y))
    fit = ab.el.regression(y, x, "poisson", offset=offset)
    peer = sm.GLM(y, x, sm.families.Poisson(), offset=offset).fit(cov_type="HC0", tol=1e-13)
    assert_allclose(fit.coef, peer.params)
    assert_allclose(fit.cov, peer.cov_params(), rtol=1e-6)

    model = ab.Model(lambda beta, y, x: y * (x @ beta) - jnp.exp(x @ beta))
    null = np.array([3.0, -0.5])
    scores = x * (y - np.exp(x @ null))[:, None]
    expected = sm.emplike.DescStat(scores).mv_test_mean(np.zeros(2))[0]
    assert_allclose(ab.el.test(model, null, (y, x)).statistic, expected, rtol=1e-7)
