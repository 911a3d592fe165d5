"""Users' own estimators, as version 0.1.0 described them.

In the linear model each gives least squares, and a multiple of the residual sum of squares that
depends on the number of rows m.
"""

from dataclasses import replace
from functools import cache, partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias.estimators import AdjustedScore, Estimator, Jackknife, Jeffreys, mean_adjustment
from tests.estimation.likelihoods import LINEAR_INIT, N, X, Y, least_squares
from tests.marks import slow_except
from tests.released.cases import LINEAR

P = X.shape[1]


class Halfway(AdjustedScore):
    name = "halfway"

    def adjustment(self, moments):
        # A long way round, which works only on the JAX arrays of a single problem.
        step = moments.inverse.matrix @ mean_adjustment(moments)
        whole = jnp.zeros(len(step)).at[0].set(moments.fisher[0] @ step)
        whole = whole.at[1:].set(moments.fisher[1:] @ step)
        return whole * 2 / jnp.trace(moments.fisher @ moments.inverse.matrix)


class Doubled(Jeffreys):
    name = "doubled"

    def adjustment(self, moments):
        return 2 * super().adjustment(moments)

    def penalty(self, moments):
        return 2 * super().penalty(moments)


@cache
def partly_corrected():
    """An estimator with its own `solve`, written after the file that the docs offer as a model."""

    from autobias.core.status import Status
    from autobias.estimation.estimators import base
    from autobias.estimation.estimators.base import checked_rule, settle
    from autobias.estimation.estimators.ml import maximum

    assert base.Estimator is Estimator

    def corrected(problem, found, share):
        moments = problem.near(found.phi).moments(found.phi)
        found = checked_rule(problem, found._replace(error=moments.error))
        found = found.unless(~moments.inverse.definite, Status.UNIDENTIFIED)
        return found, found.phi - share * moments.first_order_bias()

    class PartlyCorrected(Estimator):
        name: ClassVar[str] = "partly"
        needs_expectation: ClassVar[bool] = True

        share: float = 0.0

        def prepare(self, setup):
            return replace(self, share=6 / setup.data.n)

        def solve(self, problem, y, start, key):
            return settle(problem, y, *corrected(problem, maximum(problem, y, start), self.share))

    return PartlyCorrected()


OWN = {
    "adjusted score": (Halfway, lambda m: 1 / (m - P / 2)),
    "subclass of Jeffreys": (partial(Doubled, 0.25), lambda m: 1 / (m + P + 2)),
    "own solve": (partly_corrected, lambda m: (1 + 6 / N * P / m) / m),
}


@pytest.fixture(params=OWN)
def own(request):
    """An estimator, and its closed form."""
    make, multiple = OWN[request.param]

    def closed_form(y, x=X):
        beta, squares = least_squares(y, x)
        return np.append(beta, squares * multiple(len(y)))

    return make(), closed_form


def test_own_estimator_in_a_fit(own):
    method, closed_form = own
    fit, expected = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, method=method), closed_form(Y)
    assert fit.converged and fit.method == method.name
    assert_allclose(fit.coef, expected, rtol=1e-7)
    assert_allclose(fit.cov[:P, :P], expected[P] * np.linalg.inv(X.T @ X), rtol=1e-6)


@pytest.mark.parametrize("own", slow_except(OWN, "adjusted score"), indirect=True)
def test_own_estimator_in_a_study_and_a_bootstrap(own):
    method, closed_form = own
    fit, draws = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, method=method), {"replicates": 4, "key": 7}
    expected = [closed_form(y) for y in ab.simulate(LINEAR, fit.params, X, **draws)]
    study = ab.study(LINEAR, fit.params, X, methods=method, **draws)
    assert_allclose(study.estimates[method.name], expected, atol=1e-5)
    assert_allclose(ab.bootstrap(fit, **draws).estimates, expected, atol=1e-5)


@pytest.mark.slow
def test_own_estimator_under_a_jackknife(own):
    method, closed_form = own
    fit = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, method=Jackknife(base=method))
    without = [closed_form(np.delete(Y, i), np.delete(X, i, axis=0)) for i in range(N)]
    assert_allclose(fit.coef, N * closed_form(Y) - (N - 1) * np.mean(without, axis=0), rtol=1e-6)
