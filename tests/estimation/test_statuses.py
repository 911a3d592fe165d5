"""Fits that end on a boundary or with inexact expectations, and the retries that rescue others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.estimators import Jeffreys
from tests.estimation.likelihoods import TIMES, exponential, poisson

COUNTS, ONES = ab.Model(poisson, ab.support.counts), np.ones((8, 1))
CAPPED = ab.Model(exponential, ab.support.positive, constraints=ab.support.interval(0, 2))
# Right for small means only: the Poisson's mass above 30 is missing.
CUT_SHORT = ab.Model(poisson, ab.support.integers(0, 30))


def test_a_maximum_beyond_a_bound_ends_on_the_boundary():
    with pytest.warns(ab.AutobiasWarning, match="boundary of the parameter space"):
        fit = ab.fit(CAPPED, TIMES / TIMES.mean() / 3, init=1.0, method="ml")
    assert fit.status == ab.Status.BOUNDARY and fit.converged and fit.coef[0] == 2
    lower, upper = fit.confint(method="profile")[0]
    assert upper == 2
    assert_allclose(20 * (np.log(2 / lower) - (2 - lower) / 3), 3.841459, rtol=1e-5)


def test_an_adjusted_root_beyond_a_bound_ends_on_the_boundary():
    # The root is at (n − 1)/Σy: 2.7 for the first, and 1.89 for the second, whose ML is past 2.
    with pytest.warns(ab.AutobiasWarning, match="boundary of the parameter space"):
        fit = ab.fit(CAPPED, TIMES / TIMES.mean() / 3, init=1.0)
    assert fit.status == ab.Status.BOUNDARY and 2 - 1e-6 < fit.coef[0] <= 2
    inside = ab.fit(CAPPED, TIMES / TIMES.mean() / 2.1, init=1.0)
    assert inside.converged
    assert_allclose(inside.coef, 1.89, rtol=1e-7)


@pytest.mark.slow
def test_replicates_on_the_boundary_are_those_whose_maximum_is_beyond_it():
    draws = {"n": 10, "replicates": 30, "key": 0}
    free = 1 / ab.simulate(CAPPED, 1.7, **draws).mean(axis=1)
    with pytest.warns(ab.AutobiasWarning, match="on the boundary"):
        study = ab.study(CAPPED, 1.7, methods="ml", **draws)
    beyond = free > 2
    assert 5 < beyond.sum() < 25
    assert_array_equal(study.status["ml"], np.where(beyond, ab.Status.BOUNDARY, 0))
    assert_allclose(study.estimates["ml"][:, 0], np.minimum(free, 2), rtol=1e-5)
    assert_array_equal(np.isnan(study.se["ml"][:, 0]), beyond)
    measures = study.to_frame().set_index("measure").value
    assert_allclose(measures["bias"], np.minimum(free, 2).mean() - 1.7, atol=1e-5)
    assert (measures["boundary"], measures["failed"]) == (beyond.sum(), 0)


def test_a_rule_of_a_stated_size_gives_the_closed_form():
    model = ab.Model(exponential, ab.support.positive, expectation=ab.Exact(256))
    assert_allclose(ab.fit(model, TIMES, init=1.0).coef, 9 / TIMES.sum(), rtol=1e-6)


@pytest.mark.slow
def test_too_few_nodes_under_jit_are_inexact():
    def fit(nodes):
        model = ab.Model(exponential, ab.support.positive, expectation=ab.Exact(nodes))
        return jax.jit(lambda y: ab.fit(model, y, init=1.0))(TIMES)

    assert fit(24).status == ab.Status.INEXACT
    enough = fit(None)
    assert enough.status == ab.Status.CONVERGED
    assert_allclose(enough.coef, 9 / TIMES.sum(), rtol=1e-6)


def test_replicates_that_no_rule_serves_are_inexact():
    def source(key):
        return jnp.full(8, jax.random.choice(key, jnp.array([2.0, 20.0])))

    methods = {"mean": "mean", "ml": "ml", "count": lambda y: y[0]}
    with (
        pytest.warns(ab.AutobiasWarning, match="ml: .* use the observed information"),
        pytest.warns(ab.AutobiasWarning, match="mean: .* inexact expectations"),
    ):
        study = ab.study(
            CUT_SHORT, [0.0], ONES, source=source, methods=methods, replicates=10, key=0
        )
    count = study.estimates["count"][:, 0]
    assert set(count) == {2, 20}
    assert_array_equal(study.status["mean"], np.where(count == 20, ab.Status.INEXACT, 0))
    expected = np.where(count == 20, np.nan, np.log(count + 1 / 16))
    assert_allclose(study.estimates["mean"][:, 0], expected, atol=1e-6)
    # ML wanted expectations only for its standard errors, and takes the observed information.
    assert_allclose(study.estimates["ml"][:, 0], np.log(count), atol=1e-6)
    assert_allclose(study.se["ml"][:, 0], (8 * count) ** -0.5, rtol=1e-5)


def test_a_fit_that_no_rule_serves_is_refused():
    # The support serves the ML estimate of 2, but the penalty moves the mean to about 20.
    with pytest.raises(ab.AutobiasError, match="not to 1"):
        ab.fit(CUT_SHORT, np.full(8, 2.0), ONES, init=[0.0], method=Jeffreys(144.0))


def test_a_fit_that_outgrows_its_rule_gets_a_finer_one():
    # The rule is chosen near the ML estimate of 2, and the penalty adds power/n to the mean.
    fit = ab.fit(COUNTS, np.full(8, 2.0), ONES, init=[0.0], method=Jeffreys(400.0))
    assert fit.converged
    assert_allclose([fit.coef[0], fit.se[0]], [np.log(52), (8 * 52) ** -0.5], rtol=1e-7)


@pytest.mark.parametrize("mean", [15.0, 150.0])
def test_replicates_that_outgrow_their_rule_get_finer_ones(mean):
    # The rule is chosen at the truth, a mean of 1. The larger counts need two refinements.
    source, draws = (COUNTS, [np.log(mean)]), {"replicates": 6, "key": 0}
    study = ab.study(COUNTS, [0.0], ONES, source=source, methods="mean", **draws)
    total = ab.simulate(*source, ONES, **draws).sum(axis=1) + 0.5
    assert_allclose(study.estimates["mean"][:, 0], np.log(total / 8), atol=1e-6)
    assert_allclose(study.se["mean"][:, 0], total**-0.5, rtol=1e-5)


def saturating(theta, y, x):
    return stats.norm.logpdf(y, theta[0] * (1 - jnp.exp(-theta[1] * x)), 0.1)


@pytest.mark.parametrize("init", [[1.0, -1.0], [1.0, -0.2], [2.0, -0.1]])
def test_line_searches_rescue_a_start_that_defeats_newton(init):
    # From a rate of the wrong sign Newton's method, nudged or not, follows a valley that ends in
    # a straight line. The true maximum passes through both means, 2 and 3.
    x, y = np.array([1.0, 1, 2, 2]), np.array([1.9, 2.1, 2.9, 3.1])
    fit = ab.fit(ab.Model(saturating, ab.support.real), y, x, init=np.array(init), method="ml")
    assert fit.converged
    assert_allclose(fit.coef, [4, np.log(2)], rtol=1e-7)


@pytest.mark.slow
def test_a_singularity_of_the_likelihood_is_no_converged_fit():
    def loglik(theta, y, within):
        variance = within + theta[1]
        return -(jnp.log(2 * np.pi * variance) + (y - theta[0]) ** 2 / variance) / 2

    y = [-0.151435, -0.042767, 0.569959, 0.557624, 0.658898, -1.010074]
    with pytest.raises(ab.AutobiasError, match="rises without bound"):
        ab.fit(loglik, y, [0.01, 0.05, 0.3, 0.5, 1, 0.2], init=np.array([0, 0.1]))


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
def test_where_an_inflation_vanishes_the_errors_are_poissons():
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(60), rng.normal(size=60)])
    data = {"x": x[:, 1], "y": rng.poisson(np.exp(0.3 * x[:, 1]))}
    fit = ab.regress("y ~ x", data, ab.families.ZeroInflated(), method="ml")
    assert fit.coef[2] == -np.inf
    assert_allclose(fit.cov[:2, :2], np.linalg.inv(x.T * np.exp(x @ fit.coef[:2]) @ x), 1e-4)


def test_rounding_does_not_lead_an_infinite_size_astray():
    def loglik(theta, y):
        return jax.scipy.stats.nbinom.logpmf(y, theta[0], theta[0] / theta.sum())

    y = np.random.default_rng(0).binomial(8, 0.4, 30)
    with pytest.warns(ab.AutobiasWarning, match="infinite"):
        fit = ab.fit(loglik, y, init=np.ones(2), method="ml")
    assert_allclose(fit.coef, [np.inf, y.mean()], 1e-6)
    assert_allclose(fit.se[1], (y.mean() / 30) ** 0.5, 1e-3)


def test_a_root_on_a_hill_that_the_data_rule_out_is_no_estimate():
    """Firth's equations have no root with a positive ED50 here, and one at −5.6."""

    def loglik(t, y, dose):
        return jax.scipy.stats.norm.logpdf(y, t[0] + t[1] * dose / (t[2] + dose), t[3])

    y = [3.6, 4.04, 4.69, 4.84, 6.27, 5.0, 8.52, 8.24, 9.35, 8.2, 8.85, 11.76]
    with pytest.warns(ab.AutobiasWarning, match="did not converge"):
        fit = ab.fit(loglik, y, 2.0 ** np.arange(6).repeat(2), init=np.array([0, 10, 5, 1.0]))
    assert not fit.converged
