"""Refits and absorbed effects end on the highest peak too, as grids and SciPy find it."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy
from numpy.testing import assert_allclose
from scipy import optimize, stats

import autobias as ab
from autobias.estimation import peaks, roots
from autobias.models.fixed_effects.likelihood import Absorbed

CENTRE = ab.Model(lambda t, y: -jnp.log(np.pi * (1 + (y - t) ** 2)), ab.support.real)
UNITS, ROWS = 30, 5


def best_centres(samples):
    """By reweighted means, which climb from each observation of each sample `[..., n]`."""
    centres, samples = samples[..., None], samples[..., None, :]
    for _ in range(300):
        weights = 1 / (1 + (samples - centres) ** 2)
        centres = ((weights * samples).sum(-1) / weights.sum(-1))[..., None]
    heights = stats.cauchy.logpdf(samples - centres).sum(-1)
    best = np.take_along_axis(centres[..., 0], heights.argmax(-1)[..., None], -1)
    return best[..., 0], heights.max(-1)


def jackknife(y):
    without = np.array([np.delete(y, row) for row in range(len(y))])
    return len(y) * best_centres(y)[0] - (len(y) - 1) * best_centres(without)[0].mean()


def test_a_jackknife_takes_the_highest_peak_in_a_study_and_in_a_fit():
    draws = {"n": 5, "replicates": 30, "key": 1}
    samples = np.asarray(ab.simulate(CENTRE, 0.0, **draws))
    expected = [jackknife(y) for y in samples]
    found = ab.study(CENTRE, 0.0, methods="jackknife", **draws).estimates["jackknife"]
    assert_allclose(found.ravel(), expected, atol=1e-3)
    found = [ab.fit(CENTRE, y, init=0.0, method="jackknife").coef[0] for y in samples]
    assert_allclose(found, expected, atol=1e-3)


def test_a_bootstrap_correction_takes_the_highest_peak_of_each_sample():
    y = np.array([-0.3, 0.1, 0.2, 7.8, 8.5])
    fit = ab.fit(CENTRE, y, init=0.0, method=ab.estimators.Bootstrap(400, "case"))
    samples = np.random.default_rng(0).choice(y, (2000, len(y)))
    # The nearest peaks would give about −0.1.
    assert_allclose(fit.coef, 2 * best_centres(y)[0] - best_centres(samples)[0].mean(), atol=0.6)


def panel(seed):
    rng = np.random.default_rng(seed)
    unit, x = np.repeat(np.arange(UNITS), ROWS), rng.normal(size=UNITS * ROWS)
    y = x + 3 * rng.normal(size=UNITS)[unit] + rng.standard_t(1, UNITS * ROWS)
    return {"y": y, "x": x, "unit": unit}


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_each_absorbed_effect_is_on_its_highest_peak(method):
    data = panel(1)

    def deviance(slope):
        return -2 * best_centres((data["y"] - slope * data["x"]).reshape(UNITS, ROWS))[1].sum()

    family = ab.families.Custom(lambda y, mu: cauchy.logpdf(y, mu), ab.support.real)
    fit = ab.regress("y ~ x", data, family, absorb="unit", method=method)
    best = optimize.minimize_scalar(deviance, (0.5, 1.0))
    assert_allclose([fit.coef[0], -2 * fit.loglik], [best.x, best.fun], atol=1e-4)
    if method == "ml":
        assert_allclose(fit.test({"x": 0.5}, "lr").statistic, deviance(0.5) - best.fun, atol=1e-3)


@pytest.mark.slow
def test_common_parameters_pass_the_kinks_at_which_effects_change_peaks():
    data = panel(1)

    def deviance(theta):
        errors = (data["y"] - theta[0] * data["x"]).reshape(UNITS, ROWS) / theta[1]
        return -2 * (best_centres(errors)[1].sum() - errors.size * np.log(theta[1]))

    scale = {"scale": ab.support.positive}
    family = ab.families.Custom(cauchy.logpdf, ab.support.real, parameters=scale)
    fit = ab.regress("y ~ x", data, family, absorb="unit", method="ml")
    best = optimize.minimize(deviance, [1.0, 0.8], method="Nelder-Mead")
    assert_allclose(fit.coef, best.x, atol=1e-3)


def test_starts_that_only_creep_are_given_up(monkeypatch):
    rng = np.random.default_rng(1)
    unit, x = np.repeat(np.arange(15), 4), rng.normal(size=60)
    y = rng.poisson(np.exp(1 + x / 2 + rng.normal(size=15)[unit])) * (unit > 2)
    searches, highest = [], roots.highest
    monkeypatch.setattr(roots, "highest", lambda h, r: searches.append(r) or highest(h, r))
    fit = ab.regress("y ~ x + C(unit)", {"y": y, "x": x, "unit": unit}, ab.families.Poisson())
    assert searches[0].iterations.max() < roots._CAUTIOUS_STEPS / 2
    # Firth's equations add half of each leverage to its count.
    design = np.column_stack([np.ones(60), x, np.eye(15)[unit, 1:]])
    mu = np.exp(design @ fit.coef)
    leverages = (np.linalg.qr(design * mu[:, None] ** 0.5)[0] ** 2).sum(1)
    assert_allclose(design.T @ (y + leverages / 2 - mu), 0, atol=1e-6)


def test_concave_rows_are_not_searched(monkeypatch):
    monkeypatch.setattr(peaks.Landscape, "divides_samples", None)
    monkeypatch.setattr(Absorbed, "_on_highest_peaks", None)
    data = panel(0)
    data["y"] = 1.0 * (data["y"] > 0)
    ab.regress("y ~ x", data, ab.families.Binomial(), method="jackknife")
    for family in ab.families.Binomial("probit"), ab.families.Poisson(), ab.families.Gaussian():
        ab.regress("y ~ x", data, family, absorb="unit")
