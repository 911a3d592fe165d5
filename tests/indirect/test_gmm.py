"""The generalised method of moments against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import autobias as ab

GENERATOR = np.random.default_rng(0)
Z = np.c_[np.ones(150), GENERATOR.normal(size=(150, 3))]
ERROR = GENERATOR.normal(size=150) * (1 + abs(Z[:, 1]))
X = np.c_[np.ones(150), Z[:, 1:].sum(axis=1) + ERROR / 2 + GENERATOR.normal(size=150)]
Y = X @ [1, 2] + ERROR
FIRST = np.linalg.inv(Z.T @ Z)


def instrumented(beta, row):
    y, x, z = row
    return z * (y - x @ beta)


class Peer(LinearIVGMM):
    """statsmodels subtracts the grand mean of the equations, where each one's own is meant."""

    def calc_weightmatrix(self, moms, **options):
        return super().calc_weightmatrix(moms - moms.mean(axis=0), **options)


def gmm(method):
    return ab.indirect.gmm(instrumented, (Y, X, Z), init=[0, 0], method=method, first_weight=FIRST)


@pytest.mark.parametrize(("method", "steps"), [("two_step", 2), ("iterated", 50)])
def test_matches_statsmodels(method, steps):
    fit = gmm(method)
    peer = Peer(Y, X, Z).fit(maxiter=steps, inv_weights=Z.T @ Z / 150)
    assert_allclose(fit.coef, peer.params, rtol=1e-7)
    assert_allclose(fit.se, peer.bse, rtol=1e-6)
    assert_allclose(fit.goodness_of_fit().statistic, peer.jtest()[0], rtol=1e-6)


def test_continuous_updating_minimises_its_objective():
    def objective(beta):
        rows = Z * (Y - X @ beta)[:, None]
        return 150 * rows.mean(0) @ np.linalg.solve(np.cov(rows.T, ddof=0), rows.mean(0))

    fit = gmm("continuous")
    best = optimize.minimize(objective, [1, 2], method="Nelder-Mead", tol=1e-12)
    assert_allclose(fit.coef, best.x, rtol=1e-6)
    assert_allclose(fit.goodness_of_fit().statistic, best.fun)
    influence = fit.influence()
    assert_allclose(influence.T @ influence / 150**2, fit.cov)


def test_a_search_does_not_zigzag_where_the_equations_fit_badly():
    """Gauss and Newton's curvature is then about half the true one, so full steps overshoot."""
    generator = np.random.default_rng(72)
    y = generator.gamma(2, 3, 25)
    init = np.exp(1.5 * generator.normal(size=2))

    def gamma(theta, y):
        shape, scale = theta
        log_mean = jax.scipy.special.digamma(shape) + jnp.log(scale)
        means = jnp.array([shape * scale, shape * (1 + shape) * scale**2, log_mean])
        return jnp.array([y, y**2, jnp.log(y)]) - means

    fit = ab.indirect.gmm(gamma, y, init=init, constraints=ab.support.positive)

    # The covariance of these equations does not depend on theta.
    observed = np.c_[y, y**2, np.log(y)]
    root = np.linalg.cholesky(np.cov(observed.T, bias=True) / len(y))

    def standardised(theta):
        shape, scale = theta
        log_mean = special.digamma(shape) + np.log(scale)
        means = [shape * scale, shape * (1 + shape) * scale**2, log_mean]
        return np.linalg.solve(root, observed.mean(axis=0) - means)

    best = optimize.least_squares(standardised, [4.0, 1.5], xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert_allclose(fit.coef, best.x, rtol=1e-5)
    assert_allclose(fit.goodness_of_fit().statistic, 2 * best.cost, rtol=1e-9)


@pytest.mark.parametrize("fit", [ab.indirect.gmm, ab.el.fit])
def test_a_group_without_events_has_no_root(fit):
    def poisson(beta, row):
        count, x = row
        return x * (count - jnp.exp(x @ beta))

    is_spared = np.arange(30) % 3 == 0
    data = np.arange(30) % 4 * ~is_spared, np.c_[np.ones(30), is_spared]
    with pytest.warns(ab.AutobiasWarning):
        found = fit(poisson, data, init=np.zeros(2))
    assert not found.converged and np.isnan(found.se).all()
