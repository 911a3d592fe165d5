"""Long runs take shortcuts and refill their lanes, and no result shows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import autobias as ab
from autobias.batch import mapping
from autobias.estimation.problem import Problem
from autobias.expectation import shortcut_search
from autobias.expectation.shortcut_search import Affine, Table, find_shortcut, tensors_of
from autobias.numerics.driver import drive
from models import endometrial, quine


def shortcut_of(fit):
    bound = fit._whole
    phi, cov = bound.solution.phi, bound.solution.cov
    return find_shortcut(bound.likelihood, bound.expectation, phi, cov, True)


def across_the_box(fit, shortcut):
    """Predictors `[k, lanes, rows]`, with the shortcut's F, P and Q there."""
    rows = fit._whole.likelihood.distinct()
    shares = np.random.default_rng(0).random((len(shortcut.lower), 20, 1))
    eta = shortcut.lower[:, None] + shares * (shortcut.upper - shortcut.lower)[:, None]
    cumulants = shortcut.cumulants(rows, eta)
    assert not cumulants.error.any()
    assert shortcut.cumulants(rows, eta + (shortcut.upper - shortcut.lower)[:, None]).error.all()
    return eta, *tensors_of(cumulants)


@pytest.mark.quick
def test_the_affine_shortcut_has_the_cumulants_of_a_poisson_mean():
    model = ab.Model(lambda mean, y: jax.scipy.stats.poisson.logpmf(y, mean), ab.support.counts)
    fit = ab.fit(model, np.arange(400) % 9, init=1.0)
    shortcut = shortcut_of(fit)
    (mean,), F, P, Q = across_the_box(fit, shortcut)
    assert isinstance(shortcut, Affine)
    assert_allclose([F[0, 0], P[0, 0, 0], Q[0, 0, 0]], [1 / mean, mean**-2, -(mean**-2)], rtol=1e-9)


def gamma(theta, y):
    shape, rate = theta
    return jax.scipy.stats.gamma.logpdf(y, shape, scale=1 / rate)


@pytest.mark.quick
def test_a_table_has_the_cumulants_of_a_gamma_sample():
    fit = ab.fit(gamma, np.random.default_rng(0).gamma(3, size=300), init=np.ones(2))
    shortcut = shortcut_of(fit)
    (shape, rate), F, P, Q = across_the_box(fit, shortcut)
    assert isinstance(shortcut, Table)
    assert_allclose(F[0, 0], special.polygamma(1, shape), rtol=1e-7)
    assert_allclose([F[0, 1], F[1, 1]], [-1 / rate, shape / rate**2], rtol=1e-7)
    assert_allclose(P[0, 0, 0], special.polygamma(2, shape), rtol=1e-6)
    assert_allclose([P[0, 1, 1], P[1, 1, 1]], [rate**-2, -2 * shape / rate**3], rtol=1e-6)
    assert_allclose(Q, 0, atol=1e-6)


def test_no_shortcut_is_taken_where_rows_differ_in_more_than_their_predictors():
    def loglik(location, y, x):
        return jax.scipy.stats.t.logpdf(y, x, location)

    y = np.random.default_rng(0).standard_t(5, 30)
    assert shortcut_of(ab.fit(loglik, y, np.arange(3.0, 33), init=0.0)) is None


@pytest.fixture
def as_a_long_run(monkeypatch):
    """Calls a function as if its run were long, and counts the lanes that each route took."""

    def run(function):
        counts = {"shortcut": 0, "rule": 0}
        by_shortcut = Problem.by_shortcut

        def counting(bound, mapper, solve, shared, inputs, falls_short):
            def judge(found):
                short = falls_short(found)
                counts["rule"] += short.sum()
                counts["shortcut"] += (~short).sum()
                return short

            return by_shortcut(bound, mapper, solve, shared, inputs, judge)

        with monkeypatch.context() as patch:
            patch.setattr(Problem, "by_shortcut", counting)
            patch.setattr(mapping, "_WORTH_COMPILING", 0)
            patch.setattr(mapping, "_FEWEST_COMPILED", 0)
            return function(), counts

    return run


@pytest.mark.slow
def test_a_separated_study_keeps_its_roots_limits_and_tests(as_a_long_run):
    y, x = endometrial.data()
    truth = ab.fit(endometrial.MODEL, y, x, init=endometrial.INIT).params

    def study():
        return ab.study(
            endometrial.MODEL,
            truth,
            x[::3],
            methods="mean",
            intervals=["profile"],
            tests={"PI": ("PI", "lr")},
            replicates=60,
            key=0,
        )

    wanted, (found, counts) = study(), as_a_long_run(study)
    # More fits than the paths alone would take: some replicates were searched for other maxima.
    assert counts["shortcut"] > 60 * 100
    assert_array_equal(found.status["mean"], wanted.status["mean"])
    se = wanted.se["mean"]
    assert_allclose((found.estimates["mean"] - wanted.estimates["mean"]) / se, 0, atol=1e-5)
    gaps = found.limits["mean"]["profile"] - wanted.limits["mean"]["profile"]
    assert_allclose(gaps / se[..., None, None], 0, atol=1e-5)
    assert_allclose(found.pvalues["mean"]["PI"], wanted.pvalues["mean"]["PI"], atol=1e-6)


@pytest.mark.slow
def test_replicates_outside_the_box_are_solved_by_the_rule(as_a_long_run, monkeypatch):
    def normal(theta, y):
        return jax.scipy.stats.norm.logpdf(y, theta[0], jnp.sqrt(theta[1]))

    monkeypatch.setattr(shortcut_search, "_REACHES", (1.5,))
    given = {"n": 12, "replicates": 200, "key": 0}
    model, truth = ab.Model(normal, support=ab.support.real), np.array([1.0, 4.0])
    study, counts = as_a_long_run(lambda: ab.study(model, truth, methods="mean", **given))
    y = np.asarray(ab.simulate(model, truth, **given))
    assert min(counts.values()) > 20
    assert_allclose(study.estimates["mean"].T, [y.mean(1), y.var(1, ddof=1)], atol=1e-5)


@pytest.mark.slow
def test_a_bootstrap_of_cases_keeps_its_estimates(as_a_long_run):
    y, x = quine.data()
    fit = ab.fit(quine.MODEL, y, x[:, :3], init=quine.INIT | {"beta": np.zeros(3)})

    def bootstrap():
        return ab.bootstrap(fit, kind="case", replicates=30, key=0).estimates

    wanted, (found, counts) = bootstrap(), as_a_long_run(bootstrap)
    assert counts["shortcut"] >= 30
    assert_allclose((found - wanted) / np.sqrt(fit.cov.diagonal()), 0, atol=1e-5)


@jax.jit
def steps_to_one(start):
    def step(state, _):
        number, count = state
        return jnp.where(number % 2 == 1, 3 * number + 1, number // 2), count + 1

    return drive(step, (start, 0 * start), None, lambda state: state[0] == 1, width=4)[1]


@given(st.lists(st.integers(1, 200), min_size=23, max_size=23))
def test_lanes_that_are_regrouped_each_take_their_own_steps(numbers):
    def steps(number):
        return 0 if number == 1 else 1 + steps(3 * number + 1 if number % 2 else number // 2)

    assert steps_to_one(np.array(numbers)).tolist() == list(map(steps, numbers))
