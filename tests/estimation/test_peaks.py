"""Fits and replicates end on the highest peak, as grids and SciPy find it."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from autobias.estimation import peaks
from models import endometrial, gasoline
from tests.marks import slow, slow_except

pytestmark = pytest.mark.filterwarnings("ignore:.*boundary")

WITHIN = np.array([0.004, 0.002, 0.15, 0.2, 0.45, 0.3])
BETWEEN = np.r_[0, np.geomspace(1e-6, 100, 2000)][:, None]


def studies(seed):
    """Two precise studies that agree, and others that tend not to."""
    rng = np.random.default_rng(seed)
    return rng.normal([0.7, 0.7, 0, 0, -0.3, -0.3], 0.8 * WITHIN**0.5)


def profile(y, is_restricted, mean=None):
    weights = 1 / (WITHIN + BETWEEN)
    total = weights.sum(1)
    mean = (weights @ y / total)[:, None] if mean is None else mean
    return (np.log(weights) - weights * (y - mean) ** 2).sum(1) / 2 - is_restricted * np.log(
        total
    ) / 2


def has_two_peaks(heights):
    steps = np.diff(heights[::10])
    return ((steps[:-1] < 0) & (steps[1:] > 0)).any()


def pooled(y, **options):
    return ab.regress("y ~ 1", {"y": y, "v": WITHIN}, ab.families.MetaAnalysis("v"), **options)


@pytest.mark.parametrize("method", ["mean", slow("ml")])
def test_a_meta_analysis_takes_the_higher_of_two_peaks_from_either(method):
    samples = (studies(seed) for seed in range(100))
    contested = [y for y in samples if has_two_peaks(profile(y, method == "mean"))][:5]
    best = [BETWEEN[profile(y, method == "mean").argmax(), 0] for y in contested]
    assert min(best) < 0.01 and max(best) > 0.05
    for y, expected in zip(contested, best, strict=True):
        fit = pooled(y, method=method, init={"tau2": 1e-4 if expected > 0.02 else 0.3})
        assert_allclose(fit.coef[1], expected, rtol=0.01)


def test_a_meta_analysis_takes_the_highest_peak_under_a_restriction_too():
    y = np.array([0.69, 0.7, 0.1, -0.1, -0.3, 0.0])
    fit = pooled(y)
    top = profile(y, True).max()
    for limit in fit.confint(method="profile", parameters="Intercept")[0]:
        ratio = 2 * (top - profile(y, True, limit).max())
        assert_allclose(ratio, stats.chi2.ppf(0.95, 1), atol=2e-3)
    expected = 2 * (top - profile(y, True, 0.55).max())
    assert_allclose(fit.test({"Intercept": 0.55}, "lr").statistic, expected, atol=2e-3)


def test_replicates_of_a_cauchy_centre_are_on_their_highest_peaks():
    model = ab.Model(lambda t, y: -jnp.log(np.pi * (1 + (y - t) ** 2)), ab.support.real)
    draws = {"n": 4, "replicates": 150, "key": 1}
    found = ab.study(model, 0.0, methods="ml", **draws).estimates["ml"]
    for y, estimate in zip(np.asarray(ab.simulate(model, 0.0, **draws)), found, strict=True):
        grid = np.r_[estimate, (y[:, None] + np.linspace(-2, 2, 201)).ravel()]
        heights = stats.cauchy.logpdf(y[:, None] - grid).sum(0)
        assert heights[0] > heights.max() - 2e-3
    far = ab.fit(model, [0.0, 90.0, 90.4, 91.0, 400.0], init=0.0, method="ml")
    assert 90 < far.coef[0] < 91


@pytest.mark.slow
def test_a_mixture_started_with_its_components_exchanged_is_put_right():
    def mixture(t, y):
        return jnp.logaddexp(
            np.log(0.25) + norm.logpdf(y, t[0]), np.log(0.75) + norm.logpdf(y, t[1])
        )

    rng = np.random.default_rng(0)
    y = rng.normal(4.0 * (np.arange(1000) % 4 > 0))
    fit = ab.fit(ab.Model(mixture, ab.support.real), y, init=np.array([4.0, 0]), method="ml")
    assert_allclose(fit.coef, [0, 4], atol=0.2)


@pytest.mark.parametrize("seed", slow_except(range(4)))
def test_a_frequency_is_found_from_another_lobe(seed):
    def wave(t, y, x):
        return norm.logpdf(y, t[0] * jnp.sin(t[1] * x + t[2]), t[3])

    rng = np.random.default_rng(seed)
    x, frequency = rng.uniform(0, 10, 60), rng.uniform(2, 4)
    y = 2 * np.sin(frequency * x + rng.uniform(0, 6)) + rng.normal(size=60)
    fit = ab.fit(ab.Model(wave, ab.support.real), y, x, init=np.ones(4), method="ml")
    assert_allclose(abs(fit.coef[1]), frequency, atol=0.15)


def test_likelihoods_with_one_peak_are_not_searched(monkeypatch):
    monkeypatch.setattr(peaks.Landscape, "rivals", None)
    ab.fit(endometrial.loglik, *endometrial.data(), init=np.zeros(4))
    ab.fit(gasoline.loglik, *gasoline.data(), init={"beta": np.zeros(11), "phi": 1.0})
    ab.regress("reaction ~ days", ab.datasets.sleepstudy(), ab.families.Gaussian())


@pytest.mark.slow
def test_a_replicate_gets_the_root_that_a_fit_does():
    def skew_normal(t, y):
        z = (y - t[0]) / t[1]
        return jnp.log(2 / t[1]) + norm.logpdf(z) + norm.logcdf(t[2] * z)

    model, truth = ab.Model(skew_normal, ab.support.real), np.array([0.0, 1, 3])
    draws = {"n": 40, "replicates": 10, "key": 0}
    found = ab.study(model, truth, methods="mean", **draws).estimates["mean"]
    for y, estimate in zip(ab.simulate(model, truth, **draws), found, strict=True):
        assert_allclose(estimate, ab.fit(model, y, init=truth).coef, atol=1e-4)
