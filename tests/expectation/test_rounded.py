"""A likelihood for rounded data is a distribution on their grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import autobias as ab

EXACT = np.random.default_rng(0).normal(size=30)


def of_cells(width, law=norm):
    return lambda t, y: jnp.log(law.cdf(y + width / 2 - t) - law.cdf(y - width / 2 - t))


@pytest.mark.parametrize("width", [0.1, 0.5, 1.0, 3.0])
def test_sums_and_draws_are_on_the_grid(width):
    fit = ab.fit(of_cells(width), (EXACT / width).round() * width, init=0.0, method="ml")
    edges = (np.arange(-7 // width, 8 // width + 1) + 0.5) * width - float(fit.params)
    shares = np.diff(stats.norm.cdf(edges))
    slopes = np.diff(stats.norm.pdf(edges))[shares > 0]
    assert_allclose(fit.se, (30 * (slopes**2 / shares[shares > 0]).sum()) ** -0.5, 1e-6)
    cells = np.asarray(ab.simulate(fit, replicates=200, key=0)) / width
    assert_allclose(cells, cells.round(), atol=1e-9)
    at_zero = np.diff(stats.norm.cdf([-width / 2, width / 2], float(fit.params)))
    assert_allclose(np.mean(cells == 0), at_zero, atol=0.02)


def test_a_density_stays_continuous_on_rounded_data():
    fit = ab.fit(lambda t, y: norm.logpdf(y, t, 2), (2 * EXACT).round(), init=0.0)
    assert fit.model.support == ab.support.real


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
def test_a_grid_too_long_to_list_gives_no_draws():
    fit = ab.fit(of_cells(0.5, cauchy), (8 * EXACT).round() / 2, init=0.0, method="ml")
    with pytest.raises(ab.AutobiasError, match=r"rounded to 0\.5"):
        ab.simulate(fit, replicates=2, key=0)


WIDTHS = np.resize([3.0, 4.0], 30)
COARSE = (EXACT / WIDTHS).round() * WIDTHS


def of_own_cell(t, y, width):
    return of_cells(width)(t, y)


def rounding(key, t, width):
    return jnp.round((t + jax.random.normal(key)) / width) * width


def by_log_tails(t, y, width):
    above, below = (norm.logcdf(width / 2 * side - abs(y - t)) for side in (1, -1))
    return above + jnp.log1p(-jnp.exp(below - above))


def partly_exact(t, y, width):
    return jnp.where(width > 0, of_own_cell(t, y, jnp.maximum(width, 1)), norm.logpdf(y, t))


@pytest.mark.parametrize(
    ("model", "y", "widths"),
    [
        (of_own_cell, COARSE, WIDTHS),
        (of_own_cell, COARSE + 0.7, WIDTHS),
        (by_log_tails, COARSE, WIDTHS),
        (lambda t, y, width: jnp.log(jnp.exp(of_own_cell(t, y, width))), COARSE, WIDTHS),
        (ab.Model(of_own_cell, ab.support.real), COARSE, WIDTHS),
        (partly_exact, np.where(WIDTHS == 3, COARSE, EXACT), WIDTHS % 4),
    ],
)
def test_coarse_cells_of_several_widths_have_no_integral(model, y, widths):
    with pytest.raises(ab.AutobiasError, match="rounded to 3"):
        ab.fit(model, y, widths, init=0.1)


def test_ml_then_has_the_observed_information_and_listed_outcomes_the_expected():
    def shares(t, y):
        return stats.norm.cdf(y + WIDTHS / 2, t) - stats.norm.cdf(y - WIDTHS / 2, t)

    def bend(t, y, counts=1):
        logs = [np.log(shares(t + step, y)) for step in (-1e-3, 0, 1e-3)]
        return -(counts * np.diff(logs, 2, axis=0)).sum() / 1e-6

    t = optimize.minimize_scalar(lambda t: -np.log(shares(t, COARSE)).sum(), (-1, 1)).x
    fit = ab.fit(of_own_cell, COARSE, WIDTHS, init=0.0, method="ml")
    assert_allclose([fit.params, fit.se], [t, bend(t, COARSE) ** -0.5], 1e-5)
    listed = ab.support.outcomes(np.arange(-12, 13), where=lambda y, width: y % width == 0)
    fit = ab.fit(ab.Model(of_own_cell, listed), COARSE, WIDTHS, init=0.0, method="ml")
    grid = np.arange(-1, 2)[:, None] * WIDTHS
    assert_allclose(fit.se, bend(t, grid, shares(t, grid)) ** -0.5, 1e-4)
    simulated = ab.fit(ab.Model(of_own_cell, sample=rounding), COARSE, WIDTHS, init=0.0)
    assert_allclose(simulated.se, fit.se, 0.03)


def test_fine_cells_of_several_widths_give_a_fit_but_no_draws_off_their_grids():
    widths = WIDTHS / 10
    y = (EXACT / widths).round() * widths
    fit = ab.fit(of_own_cell, y, widths, init=0.0)
    assert_allclose(fit.se, (1 / (1 + widths**2 / 12)).sum() ** -0.5, 1e-4)
    with pytest.raises(ab.AutobiasError, match=r"rounded to 0\.3, 0\.4"):
        ab.simulate(fit, replicates=2, key=0)
    with pytest.raises(ab.AutobiasError, match=r"rounded to 0\.3, 0\.4"):
        ab.simulate(of_own_cell, 0.0, x=widths, replicates=2, key=0)

    fit = ab.fit(ab.Model(of_own_cell, sample=rounding), y, widths, init=0.0)
    cells = np.asarray(ab.simulate(fit, replicates=2, key=0)) / widths
    assert_allclose(cells, cells.round(), atol=1e-9)


def test_data_off_any_grid_stay_continuous():
    assert ab.fit(of_own_cell, EXACT, WIDTHS, init=0.0).model.support == ab.support.real


@pytest.mark.parametrize(
    ("loglik", "y"),
    [
        (lambda t, y: of_own_cell(t, y, jnp.where(y % 2 == 0, 2, 1)), EXACT.round()),
        (lambda t, y: jnp.where(y == 0, norm.logcdf(-t), norm.logpdf(y, t)), EXACT.clip(0)),
    ],
    ids=["heaped", "censored"],
)
def test_values_that_are_singled_out_have_no_integral(loglik, y):
    with pytest.raises(ab.AutobiasError, match="unlike the values on either side"):
        ab.fit(loglik, y, init=0.0)


@pytest.mark.slow
def test_coarse_cells_with_random_effects_need_a_sampler():
    def loglik(t, y, width, u):
        return by_log_tails(t + u[0], y, width)

    def sample(key, t, width, u):
        return rounding(key, t + u[0], width)

    def fit(model, method):
        return ab.fit(model, COARSE, WIDTHS, init=0.1, clusters=np.arange(30) // 3, method=method)

    with pytest.raises(ab.AutobiasError, match="rounded to 3"):
        fit(ab.Model(loglik, random=1), "mean")
    by_ml = fit(ab.Model(loglik, random=1), "ml")
    assert_allclose(fit(ab.Model(loglik, sample=sample, random=1), "mean").se, by_ml.se, 0.2)


@pytest.mark.parametrize(("width", "is_upward"), [(7.0, True), (5.0, False), (0.5, False)])
def test_times_in_cells_are_geometric(width, is_upward):
    cells = np.random.default_rng(1).geometric(0.4, 30) - (not is_upward)

    def loglik(rate, y):
        start = y - width * is_upward
        survival = (jnp.exp(-rate * jnp.maximum(t, 0)) for t in (start, start + width))
        return jnp.log(next(survival) - next(survival))

    fit = ab.fit(loglik, cells * width, init=0.5 / width, method="ml")
    q = np.exp(-fit.coef[0] * width)
    assert_allclose(fit.se, (1 - q) / np.sqrt(30 * q) / width, 1e-5)
    assert not (np.asarray(ab.simulate(fit, replicates=20, key=0)) % width).any()
