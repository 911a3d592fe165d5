"""What a fit gives on a bound, or where it has no information or no distribution."""

import pickle

import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import autobias as ab
from autobias.estimation.warm_starts import clear_of_zero

pytestmark = pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")


@pytest.fixture(scope="module")
def on_bound():
    model = ab.Model(
        lambda theta, y: js.norm.logpdf(y, theta["mean"], theta["sd"]),
        ab.support.real,
        constraints={"mean": ab.support.positive},
    )
    y = np.random.default_rng(0).normal(-0.3, 1, 20)
    return ab.fit(model, y, init={"mean": 1.0, "sd": 1.0}, method="ml")


def test_a_quantity_of_a_held_parameter_has_a_value_and_profile_limits(on_bound):
    found = on_bound.quantity(["exp(mean)", "2 * sd"])
    assert_allclose(found.coef, [1, 2 * on_bound.coef[1]])
    assert_allclose(np.ravel(found.se), [np.nan, 2 * on_bound.se["sd"]], rtol=1e-6)
    limits = on_bound.confint(method="profile")
    assert_allclose(found.confint(method="profile"), [np.exp(limits[0]), 2 * limits[1]], rtol=1e-5)
    with pytest.raises(ab.AutobiasError, match="cannot be simulated"):
        found.confint(method="simulation")


def test_a_study_draws_at_a_bound(on_bound):
    draws = {"replicates": 20, "key": 0}
    study = ab.study(on_bound, **draws)
    means = np.mean(ab.simulate(on_bound, **draws), axis=1)
    assert study.truth[0] == 0
    assert_allclose(study.estimates["ml"][:, 0], np.maximum(means, 0), atol=1e-5)


def test_replicates_at_a_dispersion_of_zero_get_what_their_own_fits_get():
    rng = np.random.default_rng(0)
    data = {"x": (x := rng.normal(size=25)), "c": rng.poisson(np.exp(1 + x / 2))}
    fit = ab.regress("c ~ x", data, ab.families.NegativeBinomial(), method="ml")
    call = fit, {"dispersion": 0.0}
    found = ab.study(*call, replicates=6, key=3).estimates["ml"]
    alone = [fit.update(data=data | {"c": y}).coef for y in ab.simulate(*call, replicates=6, key=3)]
    assert_allclose(found, alone, atol=1e-5)
    assert 0 < (found[:, -1] == 0).sum() < 6


def test_a_start_that_is_as_good_as_infinite_is_not_taken_for_one_on_its_bound():
    model = ab.Model(lambda t, y: js.t.logpdf(y, t["df"]), constraints={"df": ab.support.positive})
    y = stats.t.rvs(3, size=40, random_state=0)
    bound = ab.fit(model, y, init={"df": 5.0}, method="ml")._whole
    start = bound.coordinates.from_theta(np.array([5000.0]))
    assert_array_equal(clear_of_zero(bound, y, start), start)


def test_without_information_there_are_no_errors_and_inference_is_refused():
    def pareto(theta, y):
        return -jnp.log(theta[0]) - (1 + 1 / theta[1]) * jnp.log1p(theta[1] * y / theta[0])

    y = stats.genpareto.rvs(-0.7, size=200, random_state=1)
    fit = ab.fit(pareto, y, init=np.array([1.0, 0.1]), method="ml")
    assert fit.converged
    assert fit.to_frame().drop(columns="estimate").isna().all(axis=None)
    assert np.isnan(fit.quantity(lambda theta: -theta[0] / theta[1]).se)
    for call in (
        fit.confint,
        fit.robust,
        lambda: fit.covariance("observed"),
        lambda: fit.confint(method="profile"),
        lambda: fit.test("theta[1]"),
        pickle.loads(pickle.dumps(fit)).confint,
    ):
        with pytest.raises(ab.AutobiasError, match="information does not exist"):
            call()


def test_estimating_functions_are_bootstrapped_by_cases_unasked():
    model = ab.EstimatingFunction(lambda mean, y: y - mean)
    fit = ab.fit(model, np.arange(9.0), init=1.0, method="unadjusted")
    usual, cases = (ab.bootstrap(fit, replicates=20, key=0, kind=k) for k in (None, "case"))
    assert_array_equal(usual.estimates, cases.estimates)
