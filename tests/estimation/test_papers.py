"""The worked models against the papers' numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from models import gasoline, wine
from models import zero_inflated_poisson as zip_
from tests.estimation.likelihoods import assert_within_mcse, measure


def gasoline_fit(method):
    return ab.fit(gasoline.loglik, *gasoline.data(), init=gasoline.INIT, method=method)


@pytest.mark.parametrize(
    ("method", "phi"),
    [("ml", 440.278), ("correction", 261.206), ("mean", 261.038), ("jackknife", 165.682)],
)
def test_gasoline_precision(method, phi):
    assert gasoline_fit(method).params["phi"] == pytest.approx(phi, abs=5e-4)


@pytest.mark.slow
def test_readings_of_the_gasoline_residual_bootstrap_bracket_the_paper():
    fit, corrected = gasoline_fit("ml"), []
    for undo_leverage in (True, False):
        residual = gasoline.weighted_residual(fit.params, gasoline.data()[1], undo_leverage)
        samples = ab.bootstrap(fit, replicates=200, key=0, kind="residual", residual=residual)
        corrected.append(fit.coef[-1] - samples.bias[-1])
    assert 0 < corrected[0] < 236.003 < corrected[1] < fit.coef[-1]


def test_gasoline_study():
    fit, levels = gasoline_fit("ml"), (0.9, 0.95, 0.99)
    x = gasoline.data()[1]
    study = ab.study(fit.model, fit.params, x, methods="ml", replicates=4000, key=0, levels=levels)
    assert study.converged["ml"].all()
    assert_within_mcse(measure(study, "ml", "bias"), 299.8)
    for level, coverage in zip(levels, (0.803, 0.873, 0.951), strict=True):
        assert_within_mcse(measure(study, "ml", "coverage", "beta[10]", level=level), coverage)


def wine_fit(method):
    y, x, counts = wine.data()
    return ab.fit(wine.MODEL, y, x, init=wine.INIT, weights=counts, method=method)


@pytest.mark.quick
def test_wine_mean_bias_reduction_and_wald_test():
    fit = wine_fit("mean")
    alpha, beta = [-1.194971, 1.054512, 3.497848, 5.196343], [2.62081, 2.050017, 2.648219, 2.961185]
    assert_allclose(fit.coef, [*alpha, *beta, 1.397393], atol=1e-6)
    assert_allclose(fit.se["alpha"], [0.498687, 0.435768, 0.738803, 1.474607], atol=1e-6)
    assert_allclose(fit.se["beta"], [1.524039, 0.578872, 0.754575, 1.499194], atol=1e-6)
    test = fit.test(wine.proportional_odds)
    assert (round(test.statistic, 4), test.df, round(test.pvalue, 3)) == (0.7502, 3, 0.861)


def test_wine_ml_names_its_infinite_estimates():
    with pytest.warns(ab.AutobiasWarning, match="infinite in alpha4.*beta1.*beta4"):
        fit = wine_fit("ml")
    assert fit.status == ab.Status.INFINITE and not fit.converged
    assert fit.infinite == ["alpha4", "beta1", "beta4"]


@pytest.mark.parametrize(
    ("model", "sample", "method", "expected"),
    [
        (zip_.IN_GAMMA, (51, 12, 25), "ml", (1.704422, 0.907056)),
        (zip_.IN_GAMMA, (51, 12, 25), "correction", (1.719900, 0.923519)),
        (zip_.IN_OMEGA, (51, 12, 25), "ml", (1.704422, 0.712397)),
        (zip_.IN_OMEGA, (51, 12, 25), "correction", (1.719900, 0.722028)),
        (zip_.IN_GAMMA, (20, 4, 8), "correction", (1.640301, 1.142432)),
    ],
)
def test_zero_inflated_poisson(model, sample, method, expected):
    fit = ab.fit(model, zip_.sample_with(*sample), init=zip_.INIT, method=method)
    assert_allclose(fit.coef, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("rate", "omega", "expected"),
    [(3, 0.3, (-0.06925, -1.97877)), (3, 0.7, (-0.16158, 0.60202)), (5, 0.7, (-0.03716, 1.03317))],
)
def test_zero_inflated_poisson_percent_bias(rate, omega, expected):
    theta = np.array([rate, np.log(omega / (1 - omega))])
    assert_allclose(100 * ab.bias(zip_.IN_GAMMA, theta, n=100) / abs(theta), expected, atol=1e-5)
