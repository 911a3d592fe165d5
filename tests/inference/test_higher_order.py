"""r*, Lawley's factor and the second-order bias, against references and exact enumeration."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import stats as densities
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import autobias as ab
from models import exceedances, gamma_shape

F = ab.families
CASES = json.loads((Path(__file__).parents[1] / "reference" / "higher-order.json").read_text())
REFERENCE = {case["id"]: case for case in CASES}
# Hours between failures of air conditioning (Proschan, 1963).
HOURS = np.array([3.0, 5, 7, 18, 43, 85, 91, 98, 100, 130, 230, 487])
POSITIVE = ab.support.positive
_rng = np.random.default_rng(0)
X, Y = _rng.normal(size=(10, 4)), _rng.normal(size=10)
LINEAR = {"beta": np.zeros(4), "sigma": 1.0}


def exponential(mean, y):
    return -jnp.log(mean) - y / mean


def gamma(theta, y):
    return densities.gamma.logpdf(y, theta["shape"], scale=jnp.exp(-theta["log_rate"]))


def normal(theta, y, x):
    return densities.norm.logpdf(y, x @ theta["beta"], theta["sigma"])


def hours(method="mean"):
    return ab.fit(
        ab.Model(gamma, POSITIVE), HOURS, init={"shape": 1.0, "log_rate": -4.0}, method=method
    )


def signed(fit, hypothesis):
    return stats.norm.isf(fit.test(hypothesis, "rstar", alternative="greater").pvalue)


@pytest.mark.parametrize(
    ("case", "name", "make"),
    [
        pytest.param(
            "exponential-mean",
            "theta",
            lambda: ab.fit(exponential, HOURS, init=50.0),
            marks=pytest.mark.quick,
        ),
        ("gamma-shape", "shape", hours),
        (
            "logistic-EH",
            "EH",
            lambda: ab.regress("HG ~ PI + EH", ab.datasets.endometrial(), F.Binomial),
        ),
        (
            "beta-phi",
            "precision",
            lambda: ab.regress("yield ~ C(batch) + temp", ab.datasets.gasoline(), F.Beta),
        ),
    ],
)
def test_rstar_agrees_with_the_reference(case, name, make):
    fit, case = make(), REFERENCE[f"rstar-{case}"]
    assert_allclose([signed(fit, {name: psi}) for psi in case["psi"]], case["rstar"], atol=1e-6)
    limits = fit.confint(method="rstar", parameters=name)[0]
    assert_allclose(limits, case["limits95_rstar"], rtol=1e-6)
    upper = fit.confint(0.975, "rstar", parameters=name, alternative="less")[0]
    assert_allclose(upper, [-np.inf, limits[1]], rtol=1e-6)


def test_rstar_is_smooth_through_zero():
    fit = ab.fit(exponential, HOURS, init=50.0, method="ml")
    means = HOURS.mean() * (1 + np.array([-0.03, -0.008, -0.007, -1e-7, 0, 1e-4, 0.007, 0.008]))
    found = np.array([signed(fit, {"theta": mean}) for mean in means])
    exact = stats.norm.ppf(stats.gamma.cdf(HOURS.sum() / means, 12))
    assert np.abs(found - exact).max() < 3e-4 and np.ptp(found - exact) < 1e-5
    # r* is not zero at the estimate, so both limits of a narrow interval lie to one side of it.
    for level in 0.02, 0.0766, 0.3:
        expected = HOURS.sum() / stats.gamma.isf([(1 - level) / 2, (1 + level) / 2], 12)
        assert_allclose(fit.confint(level, "rstar")[0], expected, rtol=1e-4)


@pytest.mark.slow
@settings(max_examples=3)
@given(st.floats(40, 400))
def test_a_quantity_is_a_parameter_of_another_model(mean):
    def by_mean(theta, y):
        return gamma({"shape": theta[1] ** 2, "log_rate": jnp.log(theta[1] ** 2 / theta[0])}, y)

    fit, other = hours("ml"), ab.fit(ab.Model(by_mean, POSITIVE), HOURS, init=[100.0, 1.0])
    for method in "rstar", "lawley":
        ours = fit.test(f"shape / exp(log_rate) = {mean}", method)
        theirs = other.test(f"theta[0] = {mean}", method)
        found, expected = ([t.statistic, t.factor, t.lower, t.upper] for t in (ours, theirs))
        assert_allclose(found, expected, rtol=2e-5, atol=1e-5)


@pytest.mark.quick
def test_lawleys_factor_for_normal_regression():
    fit = ab.fit(normal, Y, X, init=LINEAR)
    for df in 1, 2, 4:
        test = fit.test([f"beta[{j}]" for j in range(df)], "lawley")
        assert_allclose(test.factor, 1 + (2 * 4 - df + 2) / 20, rtol=1e-7)
    ratio = fit.update(method="ml").test("beta", "lr").statistic
    assert_allclose(test.statistic, ratio / test.factor, rtol=1e-7)
    # The factor is the same at every null value, so the interval is a profile at another level.
    level = stats.chi2.cdf(stats.chi2.ppf(0.95, 1) * 1.45, 1)
    wider = fit.update(method="ml").confint(level, "profile", parameters="beta")
    assert_allclose(fit.confint(method="lawley", parameters="beta"), wider, atol=1e-6)


def test_lawleys_factor_agrees_with_the_reference():
    def excess(fit, null):
        return fit.n * (fit.test(null, "lawley").factor - 1)

    assert_allclose(excess(ab.fit(exponential, HOURS, init=50.0), {0: 70}), 1 / 6, rtol=1e-6)
    assert_allclose(
        excess(hours(), {"shape": 2}), REFERENCE["bartlett-gamma-shape"]["c"], rtol=1e-6
    )
    counts = ab.regress("y ~ 1", {"y": [1, 4, 2, 0, 5]}, F.Poisson)
    assert_allclose(excess(counts, {0: np.log(2)}), 1 / 12, rtol=1e-6)
    # Under this hypothesis the intercept is estimated at -0.2.
    x, trials = np.array([-1.0, 0, 2]), 10**6
    data = {"x": x, "m": trials, "y": np.round(trials * special.ndtr(0.3 * x - 0.2))}
    probit = ab.regress("y ~ x", data, F.Binomial("probit", trials="m"))
    found = trials * (probit.test({"x": 0.3}, "lawley").factor - 1)
    assert_allclose(found, REFERENCE["bartlett-probit"]["c"], rtol=1e-3)


def second_order(model, theta, x=None, n=1):
    return n**2 * (ab.bias(model, theta, x, n=n, order=2) - ab.bias(model, theta, x, n=n))


def test_second_order_bias_in_closed_form():
    expected = REFERENCE["bias2-gamma-shape-known-scale"]["b2"]
    assert_allclose(second_order(gamma_shape.MODEL, 2.0), expected, rtol=1e-6)
    assert_allclose(second_order(normal, LINEAR, X, 10), [0, 0, 0, 0, -2.46875], atol=1e-6)
    # σ̂ has mean σ(1 + b), so the second-order estimator is σ̂(1 − b₁ − b₂ + b₁²).
    fit = ab.fit(normal, Y, X, init=LINEAR, method="correction2")
    ml = fit.update(method="ml").coef
    assert_allclose(fit.coef, ml * [1, 1, 1, 1, 1 + 0.225 + 0.0246875 + 0.225**2], rtol=1e-7)
    # The variance of σ̂ is σ²{1/(2n) − (4p + 1)/(8n²)}, with p coefficients.
    variance = ab.covariance(normal, LINEAR, X, order=2)[4, 4]
    assert_allclose(variance, 1 / 20 - 1 / 800, rtol=1e-6)
    corrected = ab.covariance(normal, LINEAR, X, order=2, method="correction")[4, 4]
    assert_allclose(corrected, variance + 2 * 0.225 / 20, rtol=1e-6)
    assert_allclose(
        ab.covariance(normal, LINEAR, X), np.linalg.inv(ab.fisher(normal, LINEAR, X)), atol=1e-9
    )


def cells(theta, xp=jnp):
    """Four probabilities from two parameters, with no symmetry and no canonical form."""
    a, b = theta
    raw = xp.stack([1 + 0 * a, xp.exp(a), xp.exp(b + a * a / 8), xp.exp(a * b / 4 - b)])
    return raw / raw.sum(axis=0)


def enumerated(truth, n):
    """Over all the likely tables of n: the mean error, its covariance, and the mean ratio."""
    p = cells(truth, np)
    reach = 5.7 * np.sqrt(n * p * (1 - p))
    axes = (np.arange(max(1, int(m - r)), m + r) for m, r in zip(n * p[:3], reach, strict=False))
    counts = np.stack(np.meshgrid(*axes)).reshape(3, -1)
    counts = np.vstack([counts, n - counts.sum(axis=0)])
    counts = counts[:, ((counts - n * p[:, None]) ** 2 / (n * p[:, None])).sum(axis=0) < 45]
    weights = stats.multinomial.pmf(counts.T, n, p)
    theta = np.repeat(truth[:, None], counts.shape[1], axis=1)
    for _ in range(16):
        (a, b), fitted = theta, cells(theta, np)
        slopes = np.array([[0 * a, 1 + 0 * a, a / 4, b / 4], [0 * a, 0 * a, 1 + 0 * a, a / 4 - 1]])
        slopes -= (slopes * fitted).sum(axis=1, keepdims=True)
        (u, v), (_, w) = n * np.einsum("acn,bcn,cn->abn", slopes, slopes, fitted)
        first, second = (slopes * counts).sum(axis=1)
        theta = theta + np.array([w * first - v * second, u * second - v * first]) / (u * w - v * v)
    ratio = 2 * (counts * np.log(cells(theta, np) / p[:, None])).sum(axis=0)
    bias = np.average(theta, 1, weights) - truth
    return np.r_[
        bias, np.cov(theta, aweights=weights, ddof=0).ravel(), np.average(ratio, 0, weights)
    ]


@pytest.mark.slow
def test_expansions_agree_with_exact_enumeration():
    model = ab.Model(lambda theta, y: jnp.log(cells(theta)[y]), ab.support.categorical(4))
    truth, sizes = np.array([0.2, -0.1]), np.array([100, 130, 170])
    first = np.r_[ab.bias(model, truth, n=1), ab.covariance(model, truth, n=1).ravel()]
    second = (
        np.r_[
            ab.bias(model, truth, n=1, order=2), ab.covariance(model, truth, n=1, order=2).ravel()
        ]
        - first
    )
    fit = ab.fit(model, np.arange(4), init=truth, weights=[20, 30, 20, 30])
    excess = 2 * 100 * (fit.test(dict(enumerate(truth)), "lawley").factor - 1)
    left = [
        np.r_[n * (n * exact[:-1] - first), n * (exact[-1] - 2)]
        for n in sizes
        for exact in [enumerated(truth, n)]
    ]
    assert_allclose(np.polyfit(1 / sizes, left, 2)[-1], np.r_[second, excess], rtol=5e-3)


@pytest.mark.slow
def test_predictors_give_what_theta_itself_does():
    def weibull(theta, y, x, bend):
        # A function of theta that is not linear keeps the engine from finding any predictors.
        theta = jnp.log(jnp.exp(theta)) if bend else theta
        location, log_scale = x @ theta[:2], x @ theta[2:]
        z = (jnp.log(y) - location) / jnp.exp(log_scale)
        return z - jnp.exp(z) - log_scale - jnp.log(y)

    x, theta = np.column_stack([np.ones(10), X[:, 0]]), np.array([0.3, -0.2, 0.1, 0.3])
    split, whole = (
        ab.Model(lambda t, y, x, bend=bend: weibull(t, y, x, bend), POSITIVE)
        for bend in (False, True)
    )
    assert_allclose(ab.bias(split, theta, x, order=2), ab.bias(whole, theta, x, order=2), rtol=1e-6)


@pytest.mark.slow
def test_the_second_correction_leaves_a_bias_of_the_third_order():
    table = gamma_shape.exact_bias(0.5, (20, 40), ["correction2"])
    assert -3.3 < gamma_shape.slopes(table).item() < -2.9


@pytest.mark.slow
def test_second_order_under_transformations():
    model = ab.Model(exponential, POSITIVE)
    # The ML estimate of a mean is its average, whose variance is exactly θ²/n.
    slope = jax.jit(jax.grad(lambda mean: ab.covariance(model, mean, n=5, order=2)[0, 0]))(2.0)
    assert_allclose(slope, 4 / 5, rtol=1e-5)


def test_moments_that_do_not_exist_are_refused():
    model, truth = exceedances.MODEL, {"scale": 1.0, "shape": -0.25}
    assert np.isfinite(ab.bias(model, truth, n=50)).all()
    with pytest.raises(ab.AutobiasError, match=r"order 5.*do not exist"):
        ab.bias(model, truth, n=50, order=2)
    y = stats.genpareto.ppf((np.arange(200) + 0.5) / 200, -0.27)
    fit = ab.fit(model, y, init=truth | {"shape": 0.1}, method="ml")
    with pytest.raises(ab.AutobiasError, match=r"order 4.*do not exist"):
        fit.test({1: -0.28}, "lawley")


def test_expansions_that_break_down_say_so():
    rare = ab.regress("y ~ 1", {"y": [5], "E": [0.005]}, F.Poisson, offset="log(E)")
    with pytest.raises(ab.AutobiasError, match="factor leaves the range"):
        rare.test("Intercept", "lawley")
    with pytest.warns(ab.AutobiasWarning, match="expansion is in doubt"):
        assert_allclose(rare.test({0: np.log(20)}, "lawley").factor, 1 + 1 / 0.6, rtol=1e-6)
    with pytest.warns(ab.AutobiasWarning, match="small expected counts"):
        assert np.isnan(ab.regress("y ~ 1", {"y": [1]}, F.Poisson).confint(method="lawley")[0, 0])
    with pytest.raises(ab.AutobiasError, match="expansion does not hold"):
        ab.bias(exceedances.MODEL, {"scale": 1.0, "shape": -0.15}, n=100, order=2)


def test_a_limit_far_out_is_still_found():
    fit = ab.regress("y ~ 1", {"y": [1.0, 2.0]}, F.Gaussian, method="ml")
    upper = fit.confint(0.999, "rstar", parameters="dispersion")[0, 1]
    # With two rows, r = −{2(v − 1 − log v)}^½ and u = (v − 1)√v, where v is σ̂²/σ².
    v = 0.25 / upper
    r, u = -np.sqrt(2 * (v - 1 - np.log(v))), (v - 1) * np.sqrt(v)
    assert_allclose(r + np.log(u / r) / r, stats.norm.ppf(0.0005), rtol=1e-6)


def test_an_infinite_ml_estimate_is_named():
    fit = ab.regress("HG ~ NV + EH", ab.datasets.endometrial(), F.Binomial)
    for call in lambda: fit.confint(method="rstar"), lambda: fit.test("EH", "lawley"):
        with pytest.raises(ab.AutobiasError, match=r'infinite in NV.*"profile"'):
            call()
    with pytest.raises(ab.AutobiasError, match="single restriction"):
        hours().test({"shape": 1, "log_rate": -4}, "rstar")
    with pytest.raises(ab.AutobiasError, match="limit of 200"):
        ab.bias(
            normal, {"beta": np.zeros(200), "sigma": 1.0}, _rng.normal(size=(300, 200)), order=2
        )


@pytest.mark.slow
def test_monte_carlo_has_its_error():
    def sample(key, theta):
        return jax.random.gamma(key, theta["shape"]) * jnp.exp(-theta["log_rate"])

    exact = hours("ml")
    fit = exact.update(model=ab.Model(gamma, POSITIVE, sample, expectation=ab.MonteCarlo(20_000)))
    # For a full exponential family the draws cancel out of r*, but not out of Lawley's factor.
    assert_allclose(signed(fit, {"shape": 1.5}), signed(exact, {"shape": 1.5}), atol=1e-6)
    found, expected = (own.test({"shape": 1.5}, "lawley") for own in (fit, exact))
    assert abs(found.factor - expected.factor) < 4 * found.mc_error < 0.5 and not expected.mc_error


@pytest.mark.slow
def test_a_study_gives_what_single_fits_do():
    fit, kinds = hours("ml"), ("rstar", "lawley")
    tests = {kind: ({"shape": 0.7}, kind, "less") for kind in kinds}
    study = ab.study(
        fit, methods=["mean", "correction2"], replicates=6, key=0, intervals=kinds, tests=tests
    )
    for j, y in enumerate(ab.simulate(fit, replicates=3, key=0)):
        single = fit.update(y=y, method="correction2")
        assert_allclose(study.estimates["correction2"][j], single.coef, rtol=1e-5)
        for kind in kinds:
            assert_allclose(
                study.limits["mean"][kind][j, :, 0], single.confint(method=kind), atol=1e-4
            )
            assert_allclose(
                study.pvalues["mean"][kind][j],
                single.test(*tests[kind][:2], alternative="less").pvalue,
                atol=1e-5,
            )
    ax = ab.plot.profile(fit, "shape", method="rstar", points=3, ax=Figure().subplots())
    curve = ax.lines[0].get_xydata()
    crossing = curve[np.isclose(curve[:, 1], stats.chi2.ppf(0.95, 1)), 0]
    assert_allclose(crossing, REFERENCE["rstar-gamma-shape"]["limits95_rstar"], rtol=1e-6)
    assert ax.get_ylabel() == "square of r*"
    assert (
        ab.plot.profile(fit, "shape", method="lawley", points=2, ax=ax).get_ylabel() == "statistic"
    )
