"""The solver on the designs that users report: separated, sparse, raw and without an intercept."""

import sys
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import autobias as ab
from benchmarks.timing import resident_megabytes
from models import endometrial, gasoline


def hard_design(seed):
    rng = np.random.default_rng(seed)
    rare = np.arange(79) < rng.integers(1, 4)
    raw = rng.normal(10 ** rng.uniform(0, 4), 1, 79) * 10 ** rng.uniform(-4, 4)
    first = np.ones(79) if rng.random() < 0.7 else rng.normal(size=79)
    x = np.column_stack([first, rare, raw, rng.standard_t(2, 79)])
    signal = rng.choice([0.5, 3, 1000]) * x[:, 3] + rng.choice([0, -4])
    return rng.random(79) < expit(signal), x


def assert_solves_firth_s_equations(fit, y, x):
    mu = expit(x @ fit.coef)
    q = np.linalg.qr(x * np.sqrt(mu * (1 - mu))[:, None])[0]
    score = x.T @ (y - mu + np.sum(q**2, axis=1) * (0.5 - mu))
    assert fit.converged and np.max(np.abs(fit.cov @ score) / fit.se) < 1e-6


@pytest.mark.slow
@settings(max_examples=200)
@given(st.integers(0, 2**31))
def test_firth_s_equations_are_solved_on_hard_designs(seed):
    y, x = hard_design(seed)
    fit = ab.fit(endometrial.loglik, y, x, init=np.zeros(4))
    assert_solves_firth_s_equations(fit, y, x)


@pytest.mark.slow
@settings(max_examples=100)
@given(st.integers(0, 2**31))
@example(200_000)
@pytest.mark.filterwarnings("ignore:The maximum likelihood estimate is infinite")
def test_ml_is_infinite_exactly_under_separation(seed):
    from scipy.optimize import linprog

    y, x = hard_design(seed)
    signed = np.linalg.qr(x)[0] * (2 * y - 1)[:, None]
    separated = linprog(-signed.sum(axis=0), -signed, np.zeros(79), bounds=(-1, 1)).fun < -1e-7
    fit = ab.fit(endometrial.loglik, y, x, init=np.zeros(4), method="ml")
    assert fit.status == (ab.Status.INFINITE if separated else ab.Status.CONVERGED)


@pytest.mark.slow
@given(st.floats(-3, 3), st.floats(-0.02, 0.02), st.floats(-2, 5))
def test_rough_starts_reach_the_same_estimate(intercept, slope, log_phi):
    init = {"beta": np.r_[intercept, np.zeros(9), slope], "phi": 10**log_phi}
    fit = ab.fit(gasoline.loglik, *gasoline.data(), init=init)
    assert_allclose(fit.params["phi"], 261.03777, rtol=1e-7)


def with_memory_growth(call):
    """A call's result, and the most megabytes that it added.

    Polled, since tracemalloc cannot see XLA and the process's own peak belongs to earlier tests.
    """
    before = most = resident_megabytes()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(call)
        while wait([running], timeout=0.005).not_done:
            most = max(most, resident_megabytes())
    return running.result(), most - before


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_many_parameters_build_no_cubic_tensor():
    rng, p = np.random.default_rng(0), 500
    x, y = rng.normal(size=(3 * p, p)) / p**0.5, rng.random(3 * p) < 0.5
    fit, growth = with_memory_growth(lambda: ab.fit(endometrial.loglik, y, x, init=np.zeros(p)))
    assert growth < 8 * p**3 / 1e6 / 2
    assert_solves_firth_s_equations(fit, y, x)
