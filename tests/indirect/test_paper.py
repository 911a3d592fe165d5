"""Jiang and Turnbull's examples, against their printed values and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import autobias as ab
from models import linkage, marks_graph, naive_limits, nitrogen_dioxide, rats


def assert_printed(found, printed, places=4):
    assert_allclose(np.ravel(found), printed, atol=0.51 * 10.0**-places, rtol=0)


@pytest.mark.slow
def test_censored_exponential_bridge_and_its_inverse():
    model = naive_limits.CENSORED_EXPONENTIAL
    y = np.minimum(np.random.default_rng(0).exponential(3, 100), 2)
    fit = ab.indirect.fit(naive_limits.MEAN, y, init=1.0, bridge=model)
    mean = fit.coef[0]
    assert_allclose(mean * (1 - np.exp(-2 / mean)), y.mean())
    slope = 1 - np.exp(-2 / mean) * (1 + 2 / mean)
    assert_allclose(fit.se, y.std() / 10 / slope, rtol=1e-6)


@pytest.mark.slow
def test_truncated_poisson_gives_ml_even_from_a_start_that_needs_another_rule():
    y = np.random.default_rng(0).poisson(1.5, 200)
    for counts in (y[y > 0][:100], 60 + y[:100]):
        fit = ab.indirect.fit(
            naive_limits.MEAN, counts, init=1.0, bridge=naive_limits.TRUNCATED_POISSON
        )
        assert_allclose(fit.coef / -np.expm1(-fit.coef), counts.mean())


def test_linkage():
    fit, counts = linkage.adjusted(), linkage.COUNTS
    assert_printed([fit.naive, fit.coef[0], fit.cov[0, 0]], [0.8071, 0.6142, 0.0032])
    update = fit.one_step(linkage.INTERCROSS, linkage.PHENOTYPES, weights=counts)
    assert_printed([update.coef[0], update.cov[0, 0]], [0.6271, 0.0026])
    # The paper's 0.81 is the ratio of the two variances after rounding.
    theta, share = update.coef[0], 159 / 197
    information = counts @ np.array([2 + theta, 1 - theta, 1 - theta, theta]) ** -2.0
    assert_allclose(fit.efficiency(update), 197 / (information * 4 * share * (1 - share)))
    square = fit.quantity(lambda theta: theta**2)
    with pytest.raises(ab.AutobiasError, match="original fit"):
        square.one_step(linkage.INTERCROSS, linkage.PHENOTYPES, weights=counts)
    with pytest.raises(ab.AutobiasError, match="original fit"):
        square.efficiency(update)
    assert_allclose(fit.influence()[:, 0], 2 * (np.array([1, 0, 0, 1]) - share))


@pytest.mark.quick
def test_linkage_by_minimum_chi_square():
    fit = linkage.minimum_chi_square()
    assert_printed([fit.coef[0], fit.cov[0, 0]], [0.6264, 0.0029])
    expected = 197 * np.asarray(linkage.probabilities(fit.coef[0]))
    neyman = np.sum((linkage.COUNTS - expected) ** 2 / linkage.COUNTS)
    assert_allclose(fit.goodness_of_fit().pvalue, stats.chi2.sf(neyman, 2))
    assert "Goodness of fit" in fit.summary()


@pytest.mark.slow
def test_rats_and_a_profile_that_meets_a_bound():
    fit = rats.fit()
    naive = np.array(list(fit.naive.values()))
    assert_printed(naive, [1.7984, -0.8230, 31.875])
    assert_printed(fit.coef, [1.6808, -0.8230, 0.4850])
    assert_printed(fit.to_frame()["se"], [0.1589, 0.1968, 0.1274])

    def distance(free, beta):
        theta = {"alpha": free[0], "beta": beta, "sigma": free[1] ** 0.5}
        gap = naive - np.array(list(rats.bridge(theta).values()))
        return gap @ np.linalg.solve(fit.naive_cov, gap)

    def profile(beta):
        bounds = (None, None), (0, None)
        return optimize.minimize(distance, [1.6, 0.2], (beta,), bounds=bounds, tol=1e-12)

    assert profile(0.0).x[1] == 0
    assert_allclose(fit.test("beta", "lr").statistic, profile(0.0).fun, rtol=1e-6)
    limits = fit.confint(0.95, "profile", parameters="beta")[0]
    assert_allclose([profile(limit).fun for limit in limits], stats.chi2.isf(0.05, 1), rtol=1e-6)


def test_nitrogen_dioxide_naive_row_and_equation_seven():
    model = nitrogen_dioxide
    generator = np.random.default_rng(0)
    z = generator.choice([10.0, 30.0, 60.0], 50)
    x = 4.48 + 0.76 * z + 9 * generator.normal(size=50)
    fit = model.adjust(model.ILL, model.BEDROOM, (x, z), model.COUNTS)
    assert_printed(list(fit.naive.values()), [-0.4536, 0.0240])
    assert_printed(np.sqrt(np.diag(fit.naive_cov)), [0.349, 0.0112], 3)

    def columns(values):
        return np.stack([np.ones(len(values)), values])

    true = np.asarray(model.risk(fit.params, x))
    f = columns(z) * np.asarray(true - model.risk(fit.naive, z))
    g = columns(model.BEDROOM) * np.asarray(model.ILL - model.risk(fit.naive, model.BEDROOM))
    inverse = np.linalg.inv(columns(z) * true * (1 - true) @ columns(x).T / 50)
    middle = f @ f.T / 50**2 + g * model.COUNTS @ g.T / 103**2
    assert_allclose(f.mean(axis=1), 0, atol=1e-9)
    assert_allclose(fit.cov, inverse @ middle @ inverse.T, rtol=1e-6)


def test_attenuation():
    assert_allclose(naive_limits.attenuation(2.0, error_sd=0.7), 2 / (1 + 0.7**2))


@pytest.mark.slow
def test_omitted_covariate():
    assert_allclose(naive_limits.omitted_covariate([0.5, -1.0, 0.4]), [0.5 + 0.4**2 / 2, -1])


@pytest.mark.slow
def test_complete_cases():
    found = naive_limits.complete_cases({"mean": 1.0, "sd": 2.0, "alpha": 0.3, "beta": 0.5})
    spread = np.sqrt(1 + (0.5 * 2) ** 2)
    xi, shift = (0.3 + 0.5) / spread, 4 * 0.5 / spread
    mills = stats.norm.pdf(xi) / stats.norm.cdf(xi)
    assert_allclose(found["mean"], 1 + mills * shift, rtol=1e-6)
    assert_allclose(found["variance"], 4 - shift**2 * mills * (xi + mills), rtol=1e-6)


def test_marks_choose_the_butterfly():
    fit = marks_graph.saturated()
    choice = ab.indirect.select(fit, optional=marks_graph.EDGES)
    butterfly = "mec-vec + mec-alg + vec-alg + alg-ana + alg-sta + ana-sta"
    assert (choice.best, len(choice.models)) == (butterfly, 1024)
    assert_allclose(choice.probability.sum(), 1)

    strongest = ["alg-ana", "alg-sta", "mec-vec", "vec-alg", "ana-sta", "mec-alg", "vec-ana"]
    names = [" + ".join(e for e in marks_graph.EDGES if e in strongest[:k]) for k in (4, 5, 6, 7)]
    assert_printed(choice.to_frame().loc[names, "distance"], [14.974, 7.126, 1.382, 0.136], 3)
    assert set(names) <= set(choice.plausible)
    assert_allclose(choice.bayes_factor(names[1], butterfly), 0.53, atol=0.005)

    absent = [edge for edge in marks_graph.EDGES if edge not in butterfly]
    exact = ab.indirect.select(fit, {"full": [], "butterfly": absent}, method="exact")
    assert_printed(exact.distance, [1.536, 0], 3)
