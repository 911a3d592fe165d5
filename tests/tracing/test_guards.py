"""Textbook formulas stay finite outside the parameter space, and a fit must not go there."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from jax.scipy.stats import gamma
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import digamma
from scipy.stats import norm, weibull_min

import autobias as ab
from autobias.tracing.guards import one_signed
from autobias.tracing.program import trace

Y = np.random.default_rng(0).gamma(2.0, size=20)
FORMS = {
    "library": lambda shape, y: gamma.logpdf(y, shape),
    "textbook": lambda shape, y: jnp.log(y ** (shape - 1) * jnp.exp(-y) / special.gamma(shape)),
}


def ml(y):
    return optimize.brentq(lambda shape: digamma(shape) - np.log(y).mean(), 1e-3, 1e3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("y", [Y, Y / 30], ids=["near the start", "where a step overshoots"])
def test_a_gamma_shape_stays_positive(form, y):
    for model in FORMS[form], ab.Model(FORMS[form], expectation="observed"):
        assert_allclose(ab.fit(model, y, init=1.0, method="ml").coef, ml(y), 1e-7)
    left_out = np.mean([ml(np.delete(y, row)) for row in range(20)])
    jackknife = ab.fit(FORMS[form], y, init=1.0, method="jackknife")
    assert_allclose(jackknife.coef, 20 * ml(y) - 19 * left_out, 1e-5)


def test_so_it_does_in_replicates_and_behind_a_shift():
    def loglik(excess, y):
        return gamma.logpdf(y, excess + 1)

    settings = {"n": 20, "replicates": 30, "key": 0}
    found = ab.study(loglik, -0.6, methods="ml", **settings).estimates["ml"]
    drawn = np.asarray(ab.simulate(loglik, -0.6, **settings))
    assert_allclose(found[:, 0] + 1, list(map(ml, drawn)), 1e-5)


def test_a_negative_start_is_refused():
    with pytest.raises(ab.AutobiasError, match="shape or precision must start above 0"):
        ab.fit(FORMS["library"], Y, init=-1.5)


def normal(theta, y):
    return stats.norm.logpdf(y, theta[0], theta[1])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_standard_deviation_keeps_the_sign_of_its_start(sign):
    truth = np.array([0.0, sign])
    settings = {"n": 5, "replicates": 300, "key": 0}
    found = ab.study(normal, truth, methods="ml", **settings).estimates["ml"]
    drawn = np.asarray(ab.simulate(normal, truth, **settings))
    assert_allclose(found[:, 1], sign * drawn.std(axis=1), 1e-5)
    for y in drawn[:10] / 6:
        assert_allclose(ab.fit(normal, y, init=truth, method="ml").coef[1], sign * y.std(), 1e-6)


@pytest.mark.parametrize(
    ("loglik", "even"),
    [
        (normal, [1]),
        (lambda t, y: -t[0] * jnp.log1p(((y - t[1]) / t[2]) ** 2) - jnp.log(abs(t[2])), [2]),
        (lambda t, y: stats.norm.logpdf(y, t[0], (1 + t[1] ** 2) ** 0.5), [1]),
        (lambda t, y: stats.norm.logpdf(y, t[0], t[1:][y.astype(int)]), [1, 2]),
        (lambda t, y: -jnp.log(t[1] * t[1]) - (y - t[0]) ** 2 / t[1] / t[1], [1]),
        (lambda t, y: stats.norm.logpdf(y, 1 / t[0], t[1]), [1]),
        (lambda t, y: stats.norm.logpdf(y, t[1], t[1]), []),
        (lambda t, y: stats.norm.logpdf(y, (t[0] + t[1] * y) ** 2), []),
        (lambda t, y: stats.norm.logpdf(y, t[0] * t[1], 1 + t[2] ** 3), []),
        (lambda t, y: stats.norm.logpdf(y, t.sum(), t[1]), []),
        (lambda t, y: -(t[:2] * t[1:]).sum() * y, []),
    ],
)
def test_which_signs_make_no_difference(loglik, even):
    theta = np.array([3.0, 0.7, 1.9])
    assert np.flatnonzero(one_signed(trace(loglik, theta, 1.0).program)).tolist() == even
    for position in even:
        flipped = jnp.asarray(theta).at[position].multiply(-1)
        assert_allclose(loglik(flipped, jnp.ones(())), loglik(jnp.asarray(theta), jnp.ones(())))


DOSE = np.repeat(np.arange(5.0), 6)
DIED = 1.0 * (np.tile(np.arange(6), 5) < np.repeat([1, 2, 3, 5, 6], 6))
BERNOULLI = {
    "library": stats.bernoulli.logpmf,
    "log of a choice": lambda y, p: jnp.log(jnp.where(y == 1, p, 1 - p)),
    "choice of logs": lambda y, p: jnp.where(y == 1, jnp.log(p), jnp.log1p(-p)),
    "subscript": lambda y, p: jnp.log(jnp.array([1 - p, p])[y]),
}


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("form", BERNOULLI)
def test_a_probability_stays_below_one_whichever_outcome_was_seen(form):
    def loglik(theta, y, x):
        return BERNOULLI[form](y, theta[0] + theta[1] * x)

    def on_the_edge(slope):
        p = np.where(DOSE < 4, 1 - slope * (4 - DOSE), 1)
        return -np.log(np.where(DIED == 1, p, 1 - p)).sum()

    slope = optimize.minimize_scalar(on_the_edge, bounds=(0.01, 0.249), options={"xatol": 1e-9}).x
    fit = ab.fit(loglik, DIED, DOSE, init=np.array([0.5, 0.0]), method="ml")
    assert fit.status == ab.Status.BOUNDARY
    assert_allclose(fit.coef, [1 - 4 * slope, slope], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_edges_of_library_laws():
    def poisson(theta, y, x):
        return stats.poisson.logpmf(y, theta[0] + theta[1] * x)

    counts = [0, 0, 1, 1, 3, 5, 4, 8]
    fit = ab.fit(poisson, counts, np.arange(8.0), init=np.ones(2), method="ml")
    assert_allclose(fit.coef, [0, 22 / 28], atol=1e-5)
    # Newton's first step lands exactly on 1.
    fit = ab.fit(lambda p, y: stats.binom.logpmf(y, 5, p), [5] * 6, init=0.5, method="ml")
    assert fit.status == ab.Status.BOUNDARY
    assert_allclose(fit.coef, 1, 1e-6)


def test_a_branch_that_the_covariates_rule_out_may_be_undefined():
    def loglik(theta, y, x):
        rare = jnp.where((y == 1) & (x > 0), jnp.log(theta * x), jnp.log1p(-theta * abs(x)))
        return jnp.where(x > 0, rare, 0.0)

    fit = ab.fit(loglik, [1, 0, 0, 0, 0], [1, 1, 1, 1, -1], init=0.5, method="ml")
    assert_allclose(fit.coef, 1 / 4)


def test_a_power_of_a_zero_over_a_scale():
    lower = np.floor(Y)

    def loglik(theta, y):
        survival = jnp.exp(-((y / theta[1]) ** theta[0]))
        return jnp.log(survival - jnp.exp(-(((y + 1) / theta[1]) ** theta[0])))

    def by_scipy(theta):
        law = weibull_min(theta[0], scale=theta[1])
        return -np.log(law.cdf(lower + 1) - law.cdf(lower)).sum()

    best = optimize.minimize(by_scipy, [1, 2], method="Nelder-Mead", tol=1e-10).x
    assert 0 in lower
    assert_allclose(ab.fit(loglik, lower, init=np.ones(2), method="ml").coef, best, 1e-5)


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_mixing_weights_stay_between_zero_and_one():
    def normals(weight, y):
        return jnp.log(weight * stats.norm.pdf(y, 2) + (1 - weight) * stats.norm.pdf(y))

    def three(w, y):
        low, middle, high = (stats.norm.pdf(y, centre) for centre in (-1.0, 0.0, 3.0))
        return jnp.log(w[0] * low + w[1] * middle + (1 - w[0] - w[1]) * high)

    def inflated(theta, y):
        zero = jnp.log(theta[0] + (1 - theta[0]) * jnp.exp(-theta[1]))
        return jnp.where(y == 0, zero, jnp.log(1 - theta[0]) + stats.poisson.logpmf(y, theta[1]))

    y = np.random.default_rng(3).normal(-0.3, 0.8, 25)
    assert_allclose(ab.fit(normals, y, init=0.5, method="ml").coef, 0, atol=1e-6)
    assert_allclose(ab.fit(three, y, init=np.ones(2) / 3, method="ml").coef.sum(), 1, 1e-6)
    counts = np.repeat([1, 2, 3, 4], [10, 9, 5, 3])
    fit = ab.fit(inflated, counts, init=np.array([0.3, 1]), method="ml")
    assert_allclose(fit.coef, [0, counts.mean()], atol=1e-5)


def risk_and_ratio(events, init):
    """So many events in eight, against eight in eight."""

    def loglik(theta, y, x):
        return stats.bernoulli.logpmf(y, theta[0] * theta[1] ** x)

    y = np.repeat([1, 0, 1], [events, 8 - events, 8])
    return ab.fit(loglik, y, np.repeat([0.0, 1.0], 8), init=np.array(init), method="ml")


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_profile_limits_follow_a_curved_edge():
    limits = risk_and_ratio(3, [0.9, 1.0]).confint(method="lr")
    # By SciPy's bounded search over the other parameter.
    assert_allclose(limits, [[0.1096, 0.70972], [1.40568, 9.12431]], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("init", [[0.5, 1.0], [0.3, 1.5]])
@pytest.mark.parametrize("events", [2, 5, 8])
def test_a_curved_edge_is_followed_to_the_top(init, events):
    fit = risk_and_ratio(events, init)
    assert fit.status == ab.Status.BOUNDARY
    assert_allclose(fit.coef, [events / 8, 8 / events], 1e-3)


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("init", [0.5, 1.0, 0.3])
def test_a_mean_without_events_is_on_the_boundary(init):
    fit = ab.fit(lambda mean, y: stats.poisson.logpmf(y, mean), np.zeros(8), init=init)
    assert fit.status == ab.Status.BOUNDARY
    assert_allclose(fit.coef, 0, atol=1e-6)


def tobit(y, mean, sd):
    return jnp.where(y > 0, stats.norm.logpdf(y, mean, sd), special.log_ndtr(-mean / sd))


def by_precision(y, mean, tau):
    seen = stats.norm.logpdf(tau * (y - mean)) + jnp.log(tau**2) / 2
    return jnp.where(y > 0, seen, special.log_ndtr(-mean * tau))


def without_logs(y, mean, sd):
    seen = stats.norm.pdf((y - mean) / sd) / jnp.sqrt(sd**2)
    return jnp.log(jnp.where(y > 0, seen, stats.norm.cdf(-mean / sd)))


# Each with its standard deviation, given the last parameter and x.
TOBITS = {
    "plain": (lambda y, m, s, x: tobit(y, m, s), lambda s, x: s),
    "root of a square": (lambda y, m, s, x: without_logs(y, m, s), lambda s, x: s),
    "precision": (lambda y, m, s, x: by_precision(y, m, s), lambda s, x: 1 / s),
    "inverse": (lambda y, m, s, x: tobit(y, m, 1 / s), lambda s, x: 1 / s),
    "sum": (lambda y, m, s, x: tobit(y, m, s + x / 10), lambda s, x: s + x / 10),
}


@pytest.mark.parametrize(
    ("form", "support"),
    [*((form, None) for form in TOBITS), ("plain", ab.support.censored(ab.support.real, lower=0))],
)
def test_a_tobit_does_not_climb_to_a_negative_scale(form, support):
    written, sd = TOBITS[form]
    x, noise = np.random.default_rng(0).normal(size=(2, 15))
    y = np.maximum(0.3 + 0.8 * x + 0.6 * noise, 0)

    def deviance(t):
        law = norm(t[0] + t[1] * x, sd(t[2], x))
        return -np.where(y > 0, law.logpdf(y), law.logcdf(0)).sum()

    top = optimize.minimize(deviance, [0.1, 0.5, 1], method="Nelder-Mead", tol=1e-10).x
    model = ab.Model(lambda t, y, x: written(y, t[0] + t[1] * x, t[2], x), support)
    fit = ab.fit(model, y, x, init=np.array([0.0, 0, 1]), method="ml")
    assert_allclose(fit.coef, top, atol=1e-5)


def generalised_gamma(t, y):
    w, k = (jnp.log(y) - t[0]) * t[2], t[2] ** -2
    return jnp.log(abs(t[2])) + k * jnp.log(k) - special.gammaln(k) + k * (w - jnp.exp(w))


@pytest.mark.parametrize(
    ("loglik", "kept"),
    [
        (lambda t, y: t[1] ** 2 / 2 - y + special.log_ndtr((y - t[0]) / t[1] - t[1]), [1]),
        (lambda t, y: jnp.log(abs(special.ndtr((y + 1) / t[1]) - special.ndtr(y / t[1]))), [1]),
        (lambda t, y: stats.norm.logpdf((y ** t[0] - 1) / t[0], t[1], t[2]), [2]),
        (lambda t, y: -(1 + 1 / t[0]) * jnp.log1p(t[0] * y / t[1]) - jnp.log(t[1]), []),
        (lambda t, y: y * t[1] - (1 - y) * t[0] / t[1] * jnp.expm1(t[1]), []),
        (lambda t, y: stats.norm.logpdf(y, special.expit(t[0] / t[1])), []),
        (generalised_gamma, []),
    ],
)
def test_a_scale_keeps_its_sign_and_a_shape_that_divides_does_not(loglik, kept):
    assert np.flatnonzero(one_signed(trace(loglik, np.ones(3), 1.0).program)).tolist() == kept


CURVES = {
    "logistic in log x": lambda xp, x, e, b: 1 / (1 + xp.exp(-b * (xp.log(x) - xp.log(e)))),
    "log of a ratio": lambda xp, x, e, b: 1 - 1 / (1 + xp.exp(b * xp.log(x / e))),
    "inverse": lambda xp, x, e, b: 1 / (1 + (e / x) ** b),
    "root": lambda xp, x, e, b: xp.tanh(xp.sqrt(x / e)) ** b,
}


@pytest.mark.parametrize("form", CURVES)
def test_a_control_group_at_dose_zero(form):
    x = np.repeat([0, 1, 2, 4, 8.0], 4)
    y = 1 + 3 * x**1.5 / (3 + x**1.5) + np.random.default_rng(0).normal(0, 0.1, 20)

    def mean(xp, t, x):
        return t[0] + t[1] * CURVES[form](xp, x, t[2], t[3])

    with np.errstate(divide="ignore"):
        best = optimize.least_squares(lambda t: mean(np, t, x) - y, [1, 3, 2, 1], xtol=1e-12).x
    init = np.array([1.0, 2, 1, 1])
    fit = ab.fit(lambda t, y, x: stats.norm.logpdf(y, mean(jnp, t, x), 0.1), y, x, init=init)
    assert_allclose(fit.update(method="ml").coef, best, 1e-4)
    assert fit.converged


def test_controls_that_cannot_respond_change_nothing():
    def loglik(t, y, x):
        return stats.bernoulli.logpmf(y, special.expit(t[0] + t[1] * jnp.log(x)))

    y = DIED * (DOSE > 0)
    whole, dosed = (ab.fit(loglik, y[j:], DOSE[j:], init=np.array([0.0, 1])) for j in (0, 6))
    assert_allclose([whole.coef, whole.se], [dosed.coef, dosed.se], 1e-7)
