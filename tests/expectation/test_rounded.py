"""A likelihood for rounded data is a distribution on their grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from numpy.testing import assert_allclose
from scipy import stats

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
