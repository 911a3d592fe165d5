"""One-sided inference, fixed parameters, contrasts and quantities, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from tests.el.test_definitions import PAIRS, TIME, N, deviation, plain

SIDES = [("greater", 0, 1), ("less", 1, -1)]


def root(mean, y=TIME):
    return np.sign(y.mean() - mean) * abs(plain(y - mean)) ** 0.5


@pytest.mark.parametrize(("alternative", "end", "sign"), SIDES)
@pytest.mark.parametrize(("method", "law"), [("lr", stats.norm), ("f", stats.t(N - 1))])
def test_one_side_follows_the_signed_root(method, law, alternative, end, sign):
    fit = ab.el.mean(TIME)
    for level in (0.9, 0.5, 0.2):
        limits = fit.confint(level, method, alternative=alternative)[0]
        assert limits[1 - end] == sign * np.inf
        assert_allclose(sign * root(limits[end] + 1e-9), law.ppf(level), atol=1e-6)
        options = {"method": method, "alternative": alternative}
        assert_allclose(fit.test(limits[end], **options).pvalue, 1 - level, atol=1e-6)
        assert_allclose(ab.el.test(deviation, limits[end], TIME, **options).pvalue, 1 - level)
    assert fit.test(130, alternative=alternative).pvalue == (sign > 0)


@pytest.mark.slow
@pytest.mark.parametrize(("alternative", "end", "sign"), SIDES)
def test_each_tail_has_its_own_bootstrap_quantile(alternative, end, sign):
    samples = np.random.default_rng(0).choice(TIME, (4000, N))
    roots = np.array([root(TIME.mean(), y) for y in samples])
    fit, options = ab.el.mean(TIME), {"alternative": alternative, "replicates": 9999}
    for level in (0.9, 0.3):
        limit = fit.confint(level, "bootstrap", **options)[0, end]
        assert_allclose(np.mean(sign * roots <= sign * root(limit)), level, atol=0.03)
        assert_allclose(fit.test(limit, "bootstrap", **options).pvalue, 1 - level, atol=3e-4)
    # Negating the contrast exchanges the sides.
    other = fit.test(
        f"-mean = {-limit}", "bootstrap", **options | {"alternative": SIDES[1 - end][0]}
    )
    assert_allclose(other.pvalue, 0.7, atol=3e-4)


def test_the_side_does_not_depend_on_how_the_equation_is_written():
    def below(value, y):
        return (y <= value) - 0.5

    found = ab.el.test(below, 30.0, TIME, alternative="less").pvalue
    assert_allclose(found, stats.norm.sf(plain(below(30.0, TIME)) ** 0.5))
    assert_allclose(ab.el.quantile(TIME).test(30.0, alternative="less").pvalue, found)
    # An exponential's score, which has turned to rise again by twice the estimate.
    found = ab.el.test(lambda mean, y: (y - mean) / mean**2, 70.0, TIME, alternative="less")
    assert_allclose(found.pvalue, stats.norm.cdf(root(70.0)))


@pytest.mark.slow
def test_a_contrast_comes_with_its_interval():
    fit, gaps = ab.el.mean(PAIRS), PAIRS @ [1, -1]
    test = fit.test("mean[0] - mean[1] = 0.1", "profile", level=0.9)
    assert_allclose([test.statistic, test.estimate], [plain(gaps - 0.1), gaps.mean()])
    assert_allclose([root(test.lower, gaps), root(test.upper, gaps)], stats.norm.ppf([0.95, 0.05]))
    wald, se = fit.test([[1, -1]], "wald", alternative="greater"), gaps.std() / N**0.5
    assert_allclose(wald.pvalue, stats.norm.sf(gaps.mean() / se))
    assert_allclose([wald.lower, wald.upper], [stats.norm.ppf(0.05, gaps.mean(), se), np.inf])
    both = fit.test("mean[0] = 1, mean[1] = 1", "bartlett")
    assert np.isnan(both.lower).all() and "no interval" in both.summary()
    table = fit.quantity("mean[0] - mean[1]", names="gap").to_frame(0.9, exponentiate=True)
    assert_allclose(table.loc["gap", ["lower", "upper"]], np.exp([test.lower, test.upper]))


def test_a_fixed_parameter_leaves_its_equation_as_information():
    fit, known = ab.el.fit(deviation, PAIRS, init=[0, 0], fixed={1: 1.2}), PAIRS[:, 1] - 1.2
    assert_allclose(fit.coef, [ab.el.test(deviation, 0.0, known).weights @ PAIRS[:, 0], 1.2])
    assert_allclose([fit.goodness_of_fit().statistic, fit.goodness_of_fit().df], [plain(known), 1])
    (lower, _), held = fit.confint()
    joint = ab.el.test(deviation, [lower, 1.2], PAIRS).statistic
    assert_allclose([joint - plain(known), *held], [stats.chi2.isf(0.05, 1), 1.2, 1.2])
    assert "Held fixed: theta[1]" in fit.summary()
    with pytest.raises(ab.AutobiasError, match="held fixed"):
        fit.test({1: 1.0})


def test_a_quantile_maps_through_monotone_functions():
    fit = ab.el.quantile(TIME, 0.25)
    lower, upper = fit.confint(0.8)[0]
    assert fit.confint(0.9, "lr", alternative="less", parameters=0).tolist() == [[-np.inf, upper]]
    assert fit.confint(0.1, alternative="less").tolist() == [[-np.inf, lower]]
    rate = fit.quantity(lambda theta: 1 / theta["quantile"], names="rate")
    assert_allclose([*rate.coef, *rate.confint(0.8)[0]], 1 / np.array([*fit.coef, upper, lower]))
    assert_allclose(rate.confint(0.9, alternative="greater"), [[1 / upper, np.inf]])
    test = rate.test("rate = 0.05", alternative="greater", level=0.9)
    assert_allclose([test.pvalue, test.lower], [fit.test(20, alternative="less").pvalue, 1 / upper])
    with pytest.raises(ab.AutobiasError, match="rise or fall"):
        fit.quantity(lambda theta: jnp.abs(theta["quantile"] - 30))


def test_one_side_under_vmap():
    def found(y):
        test = ab.el.test(deviation, 30.0, y, alternative="less")
        return test.pvalue, ab.el.quantile(y).confint(0.3, alternative="greater")

    pvalues, limits = jax.jit(jax.vmap(found))(np.stack([TIME, TIME / 2]))
    assert_allclose(pvalues, stats.norm.cdf([root(30.0), root(60.0)]))
    assert_allclose(limits[0], found(TIME)[1])
