"""A likelihood of the whole data set at once is searched for its highest peak too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from tests.estimation.test_peaks import BETWEEN, WITHIN, has_two_peaks, profile, studies

pytestmark = pytest.mark.filterwarnings("ignore:.*boundary")

CAUCHY = ab.Model(
    lambda centre, y: -jnp.log1p((y - centre) ** 2).sum(),
    joint=True,
    sample=lambda key, centre: centre + jax.random.cauchy(key, (5,)),
)


def on_a_grid(y):
    grid = np.sort((y[:, None] + np.linspace(-3, 3, 6001)).ravel())
    return grid, stats.cauchy.logpdf(y[:, None] - grid).sum(0)


def test_a_cauchy_centre_leaves_the_lower_peak_and_its_interval_spans_both():
    y = np.array([-9.0, -8.9, 2.0, 3.5, 5.0])
    fit = ab.fit(CAUCHY, y, init=-9.0, method="ml")
    grid, heights = on_a_grid(y)
    assert_allclose(fit.coef, grid[heights.argmax()], atol=1e-3)
    accepted = grid[2 * (heights.max() - heights) < stats.chi2.ppf(0.999, 1)]
    assert accepted[0] < -9
    assert_allclose(fit.confint(0.999, "profile")[0], accepted[[0, -1]], atol=2e-3)


@pytest.mark.slow
def test_replicates_are_on_their_highest_peaks():
    draws = {"replicates": 150, "key": 1}
    found = ab.study(CAUCHY, 0.0, methods="ml", **draws).estimates["ml"]
    for y, estimate in zip(np.asarray(ab.simulate(CAUCHY, 0.0, **draws)), found, strict=True):
        assert stats.cauchy.logpdf(y - estimate).sum() > on_a_grid(y)[1].max() - 2e-3


@pytest.mark.slow
def test_a_meta_analysis_takes_the_higher_peak_even_at_zero():
    def loglik(theta, y):
        return jax.scipy.stats.norm.logpdf(y, theta["mean"], (WITHIN + theta["tau2"]) ** 0.5).sum()

    model = ab.Model(loglik, joint=True, constraints={"tau2": ab.support.positive})
    contested = [y for y in map(studies, range(100)) if has_two_peaks(profile(y, False))][:8]
    best = [BETWEEN[profile(y, False).argmax(), 0] for y in contested]
    assert min(best) == 0 and max(best) > 0.05
    for y, expected in zip(contested, best, strict=True):
        init = {"mean": 0.7, "tau2": 1e-4} if expected > 0.02 else {"mean": 0.2, "tau2": 0.3}
        assert_allclose(ab.fit(model, y, init=init, method="ml").coef[1], expected, rtol=0.01)
