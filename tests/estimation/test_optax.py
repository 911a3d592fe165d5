"""`fit(solver=)` reaches the default's root, with the default's checks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import autobias as ab
from tests.estimation.likelihoods import LINEAR_INIT, N, X, Y, least_squares
from tests.models import mixed as cases
from tests.released.cases import LINEAR


@pytest.mark.quick
@pytest.mark.parametrize(
    "solver",
    [
        optax.adam(0.05),
        optax.lbfgs(),
        optax.sgd(1e6),
        optax.polyak_sgd(),
        optax.set_to_zero(),
        optax.MultiSteps(optax.adam(0.1), 2),
    ],
    ids=["adam", "lbfgs", "wild", "reads the value", "idle", "in several steps"],
)
def test_any_solver_gives_the_closed_form(solver):
    beta, squares = least_squares(Y, X)
    fit = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, solver=solver)
    assert_allclose(fit.coef, [*beta, squares / (N - len(beta))], 1e-8)


def test_the_checks_still_find_separation():
    def logit(beta, y, x):
        return y * (x @ beta) - jnp.logaddexp(0, x @ beta)

    x = np.column_stack([np.ones(8), np.arange(8.0)])
    options = {"init": np.zeros(2), "solver": optax.adam(0.5)}
    with pytest.warns(ab.AutobiasWarning, match="infinite"):
        assert ab.fit(logit, x[:, 1] > 3, x, method="ml", **options).infinite
    usual = ab.fit(logit, x[:, 1] > 3, x, init=np.zeros(2))
    assert_allclose(ab.fit(logit, x[:, 1] > 3, x, **options).coef, usual.coef, 1e-8)


def two_hills(theta, y):
    """The mean is near −1 for any θ below 2, and comes near the data only at θ = 3."""
    mean = -1 - jnp.tanh(theta) ** 2 / 10 + 4 * jnp.exp(-8 * (theta - 3) ** 2)
    return norm.logpdf(y, mean)


def test_a_solver_may_find_a_higher_hill_which_an_update_keeps():
    y, model = np.array([1.5, 2.0, 2.5]), ab.Model(two_hills, ab.support.real)
    to_the_right = optax.stateless(lambda gradient, theta: (2.6 - theta) / 2)
    fit = ab.fit(model, y, init=0.1, method="unadjusted", solver=to_the_right)
    assert_allclose(fit.loglik, norm.logpdf(y, 2.0).sum())
    assert_allclose(fit.update(method="ml").coef, fit.coef)


class Line(eqx.Module):
    layer: eqx.nn.Linear
    link: object


def test_a_solver_sees_the_user_s_own_pytree_and_moves_nothing_that_is_fixed():
    def loglik(line, y, x):
        return norm.logpdf(y, line.link(line.layer(x)))

    init = Line(eqx.nn.Linear(X.shape[1] - 1, "scalar", key=jax.random.key(0)), jnp.positive)
    decay = optax.add_decayed_weights(0.1, lambda line: jax.tree.map(lambda a: a.ndim > 1, line))
    solver = optax.chain(decay, optax.adam(0.1))
    fit = ab.fit(loglik, Y, X[:, 1:], init=init, solver=solver, fixed={X.shape[1] - 1: 1.0})
    assert_allclose(fit.coef, [*least_squares(Y - 1, X[:, 1:])[0], 1], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [optax.adam(0.1), optax.lbfgs()])
def test_a_likelihood_that_runs_only_on_the_host(solver):
    assert_allclose(cases.binary(method="ml", solver=solver).coef, cases.binary(method="ml").coef)


def test_estimating_functions():
    model = ab.EstimatingFunction(lambda beta, y, x: x * (y - x @ beta))
    init = np.zeros(X.shape[1])
    fit = ab.fit(model, Y, X, init=init, method="unadjusted", solver=optax.adam(0.1))
    assert_allclose(fit.coef, least_squares(Y, X)[0], 1e-8)


def test_refusals():
    with pytest.raises(ab.AutobiasError, match="an optax transformation"):
        ab.fit(LINEAR, Y, X, init=LINEAR_INIT, solver=optax.adam)
    with pytest.raises(ab.AutobiasError, match="The solver"):
        ab.fit(LINEAR, Y, X, init=LINEAR_INIT, solver=optax.lookahead(optax.sgd(0.1), 5, 0.5))
    with pytest.raises(ab.AutobiasError, match="leave solver= out"):
        jax.jit(lambda y: ab.fit(LINEAR, y, X, init=LINEAR_INIT, solver=optax.adam(0.1)).coef)(Y)
    with pytest.raises(ab.AutobiasError, match="not finite at init"):
        ab.fit(lambda rate, y: jnp.log(rate) - rate * y, [1.0], init=-1.0, solver=optax.adam(0.1))
