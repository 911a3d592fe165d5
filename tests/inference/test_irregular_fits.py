"""What a fit gives on a bound, or where it has no information or no distribution."""

import pickle

import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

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


def _risks(link, x, events, trials, method="ml"):
    data = {"x": np.array(x, float), "s": events, "f": trials - np.array(events)}
    return ab.regress("cbind(s, f) ~ x", data, ab.families.Binomial(link=link), method=method)


def _slope_statistic(link, x, events, trials, slope, method):
    """By a search over the intercepts that keep every risk in [0, 1]."""
    x, events = np.array(x), np.array(events)
    least, most = (0, 1) if link == "identity" else (-20, 0)

    def fitted(slope):
        def risks(a):
            eta = a + slope * x
            return np.clip(eta if link == "identity" else np.exp(eta), 1e-11, 1 - 1e-11)

        def deviance(a):
            return -2 * stats.binom.logpmf(events, trials, risks(a)).sum()

        ends = least - min(slope * x), most - max(slope * x)
        inside = optimize.minimize_scalar(deviance, bounds=ends, options={"xatol": 1e-10}).x
        best = min(inside, *ends, key=deviance)
        return deviance(best), risks(best)

    deviance, p = fitted(slope[1])
    if method == "profile":
        return deviance - fitted(slope[0])[0]
    weights = np.sqrt(trials / p / (1 - p))
    design = np.c_[np.ones(len(x)), x] * (weights * (p if link == "log" else 1))[:, None]
    row = np.linalg.pinv(design)[1]
    return (row @ (weights * (events / trials - p))) ** 2 / (row @ row)


@pytest.mark.parametrize("method", ["profile", "score"])
@pytest.mark.parametrize(
    ("link", "x", "events", "trials", "end"),
    [
        ("identity", [0, 1, 2], [0, 3, 6], 6, 0.5),  # At a vertex, where the slope is greatest.
        ("identity", [0, 1], [0, 0], 8, None),  # At one where it is 0, which is no bound.
        ("identity", [0, 1], [2, 15], 15, None),  # The restricted fits leave the edge.
        ("log", [0, 1], [40, 50], 50, None),  # They stay on it.
        ("log", [1, 2, 3, 4], [3, 1, 2, 2], 3, None),  # Only they meet it.
    ],
)
def test_limits_where_risks_reach_their_ends(link, x, events, trials, end, method):
    fit = _risks(link, x, events, trials)
    [limits] = fit.confint(method=method, parameters="x")
    if end is not None:
        assert_allclose(limits[1], end, atol=1e-7)
    for limit in limits[: 2 - (end is not None)]:
        found = _slope_statistic(link, x, events, trials, (fit.coef[1], limit), method)
        assert_allclose(found, stats.chi2.ppf(0.95, 1), atol=2e-4)


def test_an_infinite_estimate_is_its_own_limit_without_a_walk(monkeypatch):
    data = {"k": [3, 1, 4, 0, 0], "g": [0, 0, 0, 1, 1]}
    fit = ab.regress("k ~ g", data, ab.families.Poisson(), method="ml")
    # Given their total, the 8 events are binomial.
    upper = np.log(1.5 * np.expm1(stats.chi2.ppf(0.95, 1) / 16))
    assert_allclose(fit.confint(method="profile", parameters="g"), [[-np.inf, upper]], atol=1e-5)
    monkeypatch.delattr("autobias.inference.profile.solve_restricted")
    assert fit.confint(method="profile", parameters="g", alternative="greater")[0, 0] == -np.inf


@pytest.mark.parametrize(
    ("level", "slope"), [(1, 1), (0.2, 0.1), (1, 0.1), (1, 1e-3), (4, 1e-8), (0.2, -1e-13)]
)
def test_a_ratios_profile_limits_are_fiellers(level, slope):
    x = np.linspace(0, 2, 20)
    design = np.c_[np.ones(20), x]
    noise = np.random.default_rng(0).normal(size=20)
    noise -= design @ np.linalg.lstsq(design, noise)[0]
    a, b = level - slope, slope
    fit = ab.regress("y ~ x", {"x": x, "y": a + b * x + noise}, ab.families.Gaussian(), method="ml")
    v = np.linalg.inv(design.T @ design) * (noise @ noise) * np.expm1(stats.chi2.ppf(0.95, 1) / 20)
    roots = np.roots([b * b - v[1, 1], 2 * (a * b - v[0, 1]), a * a - v[0, 0]])
    # Unless the slope is clear, the set is two half-lines or the whole line.
    ends = np.sort(roots) if b * b > v[1, 1] else [-np.inf, np.inf]
    found = fit.quantity("-Intercept / x").confint(method="profile")
    assert_allclose(np.ravel(found), ends, atol=1e-5)


def test_an_ld50_without_any_trend_has_no_limits():
    fit = _risks("logit", range(100, 105), [3, 3, 2, 3, 3], 5)
    found = fit.quantity("-Intercept / x").confint(method="profile")
    assert_array_equal(np.ravel(found), [-np.inf, np.inf])
