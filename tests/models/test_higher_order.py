"""r*, Bartlett factors and corrections for each kind, against the same model as plain rows."""

from functools import cache
from itertools import combinations, permutations, product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import autobias as ab
from autobias import families
from autobias.estimators import Bootstrap
from tests.models.test_as_with_dummies import MODELS, PANEL, both

pytestmark = pytest.mark.filterwarnings("ignore:Weights are frequencies")


def rstar(fit, hypothesis):
    """From the one-sided p-value, so that the sign is tested too."""
    return stats.norm.ppf(fit.test(hypothesis, "rstar", alternative="less").pvalue)


def factor(fit, hypothesis):
    return fit.test(hypothesis, "lawley").factor


# Matched sets: two cases among four, so that a stratum is a choice of one subset among six.

_rng = np.random.default_rng(5)
SUBSETS = np.array([np.isin(range(4), pair) for pair in combinations(range(4), 2)], float)
EXPOSURES = _rng.normal(size=(14, 4, 2)) ** [1, 2]
CHOSEN = (SUBSETS @ EXPOSURES @ [0.8, -0.3] + _rng.gumbel(size=(14, 6))).argmax(1)
COPIES = _rng.integers(0, 3, 14)


def one_subset(beta, y, x):
    return jax.nn.log_softmax(x @ beta) @ (jnp.arange(6) == y)


@cache
def matched(weighted):
    data = pd.DataFrame(EXPOSURES.reshape(-1, 2), columns=["a", "b"])
    data = data.assign(case=SUBSETS[CHOSEN].ravel(), set=np.arange(56) // 4, w=COPIES.repeat(4))
    family = families.ConditionalLogit(strata="set")
    model = ab.Model(one_subset, ab.support.integers(0, 5), names=["a", "b"])
    weights = COPIES if weighted else None
    return (
        ab.regress("case ~ a + b", data, family, method="ml", weights="w" if weighted else None),
        ab.fit(model, CHOSEN, SUBSETS @ EXPOSURES, init=np.zeros(2), method="ml", weights=weights),
    )


def test_rstar_for_matched_sets_is_the_exponential_family_s():
    sums = SUBSETS @ EXPOSURES

    def loglik(beta):
        eta = sums @ beta
        return (eta[range(14), CHOSEN] - np.log(np.exp(eta).sum(1))).sum()

    def information(beta):
        odds = np.exp(sums @ beta)
        return sum(np.cov(x.T, aweights=w, ddof=0) for x, w in zip(sums, odds, strict=True))

    fit = matched(False)[0]
    top = np.asarray(fit.coef)
    null = np.array([0, optimize.minimize_scalar(lambda b: -loglik([0, b])).x])
    r = np.sign(top[0]) * (2 * (loglik(top) - loglik(null))) ** 0.5
    u = top[0] * (linalg.det(information(top)) / information(null)[1, 1]) ** 0.5
    assert_allclose(rstar(fit, "a"), r + np.log(u / r) / r, 1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_matched_sets_agree_with_their_subsets_listed(weighted):
    sets, rows = matched(weighted)
    for hypothesis in ("b", "a * b = -0.1"):
        assert_allclose(rstar(sets, hypothesis), rstar(rows, hypothesis), 1e-6)
    for hypothesis in ("b", ["a", "b"], "a * b = -0.1"):
        assert_allclose(factor(sets, hypothesis), factor(rows, hypothesis), 1e-5)
    for method in ("rstar", "lawley"):
        assert_allclose(sets.confint(method=method), rows.confint(method=method), 1e-4)


@pytest.mark.parametrize("weighted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_matched_sets_are_corrected_to_second_order(weighted):
    sets, rows = (fit.update(method="correction2") for fit in matched(weighted))
    assert_allclose(sets.coef, rows.coef, 1e-5)
    assert abs(sets.coef - sets.update(method="correction").coef).max() > 1e-3


def test_cox_s_model_has_no_expectations():
    fit = ab.regress("Surv(TIME, CENS) ~ T", ab.datasets.breast(), families.Cox())
    for method in ("rstar", "lawley"):
        with pytest.raises(ab.AutobiasError, match="censoring open"):
            fit.test("T", method)
    with pytest.raises(ab.AutobiasError, match="censoring open"):
        fit.update(method="correction2")


# Absorbed effects.


@pytest.mark.parametrize("model", MODELS)
def test_rstar_is_that_with_dummies(model):
    absorbed, dummies = both(model)
    for hypothesis in ("x", "exp(x) = 3"):
        assert_allclose(rstar(absorbed, hypothesis), rstar(dummies, hypothesis), 1e-6)
    limits = (fit.confint(method="rstar", parameters=absorbed.names) for fit in both(model))
    assert_allclose(*limits, 1e-4)


def design(fit):
    return fit.model, fit.params, fit.x


@pytest.mark.parametrize("model", MODELS)
def test_the_second_order_correction_is_that_with_dummies(model):
    absorbed, dummies = both(model, "correction2")
    effects = absorbed.unit_effects()
    names = [*absorbed.names, *(name for name in dummies.names if name.startswith("unit"))]
    expected = dummies.to_frame().loc[names]
    assert_allclose([*absorbed.coef, *effects.estimate], expected.estimate, 1e-6)
    se = np.sqrt(absorbed.covariance("expected").diagonal())
    assert_allclose(se, expected.se[: len(se)], 1e-6)
    assert abs(absorbed.coef - absorbed.update(method="correction").coef).max() > 1e-3
    places = [dummies.names.index(name) for name in absorbed.names]
    one, other = (ab.bias(*design(f), weights=f.weights, order=2) for f in (absorbed, dummies))
    assert_allclose(one, other[np.array(places)], 1e-5)
    held = (fit.update(fixed={"x": 0.3}) for fit in (absorbed, dummies))
    assert_allclose(next(held).coef, next(held).coef[np.array(places)], 1e-6)


@pytest.mark.parametrize("units", [5, 50])
def test_the_second_order_correction_holds_however_many_the_units(units):
    """In Neyman and Scott's problem it is σ̂²(1 + 1/T + 1/T²), whose bias is −σ²/T³ for any N."""
    data = {"y": np.random.default_rng(0).normal(size=4 * units), "unit": np.arange(4 * units) // 4}
    ml = ab.regress("y ~ 1", data, families.Gaussian(), absorb="unit", method="ml")
    assert_allclose(ml.update(method="correction2").coef, ml.coef * (1 + 1 / 4 + 1 / 16), 1e-6)
    assert_allclose(ab.bias(*design(ml), order=2), -ml.coef / 4, 1e-6)
    variance = 2 * ml.coef**2 * 3 / (16 * units)
    assert_allclose(ab.covariance(*design(ml), order=2)[0], variance, 1e-6)


def test_the_second_order_correction_leaves_out_infinite_effects():
    """Each replicate has its own."""
    data = pd.concat([PANEL, PANEL[:3].assign(unit="g", ill=[0, 1, 1])])
    options = {"family": MODELS["probit"][1], "method": "correction2"}
    fit = ab.regress("ill ~ x + z", data, absorb="unit", **options)
    found = ab.study(fit, replicates=4, key=0).estimates["correction2"]
    left = set()
    for y, estimate in zip(ab.simulate(fit, replicates=4, key=0), found, strict=True):
        drawn = data.assign(ill=np.asarray(y))
        drawn = drawn[drawn.groupby("unit").ill.transform("nunique") > 1]
        left.add(len(drawn))
        dummies = ab.regress("ill ~ x + z + unit - 1", drawn, **options)
        assert_allclose(estimate, dummies.coef[:2], 1e-5)
    assert len(left) > 1


def test_rstar_leaves_out_a_unit_with_an_infinite_effect():
    data = pd.concat([PANEL, PANEL[:4].assign(unit="g", ill=1)])
    fit = ab.regress("ill ~ x + z", data, MODELS["probit"][1], absorb="unit")
    assert_allclose(rstar(fit, "x"), rstar(both("probit")[1], "x"), 1e-6)


def test_rstar_for_a_variance_among_many_means():
    """Neyman and Scott's problem, whose exact limits are from χ². ML's is off by a tenth."""
    unit = np.arange(2000) // 10
    data = {"y": np.random.default_rng(0).normal(size=2000), "unit": unit}
    fit = ab.regress("y ~ 1", data, families.Gaussian(), absorb="unit")
    exact = fit.coef * 1800 / stats.chi2.ppf([0.975, 0.025], 1800)
    assert_allclose(fit.confint(method="rstar")[0], exact, 0.01)
    assert fit.update(method="ml").confint(method="profile")[0, 1] < 0.9 * exact[1]


@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("gamma", Bootstrap(19)),
        ("gamma", Bootstrap(9, "residual", inner=2)),
        ("probit", Bootstrap(19, base="mean")),
        ("gamma", Bootstrap(9, base="correction")),
    ],
)
def test_the_bootstrap_corrects_as_with_dummies(model, method):
    absorbed, dummies = (fit.update(method=method, key=1) for fit in both(model))
    assert_allclose(absorbed.coef, dummies.to_frame().estimate[absorbed.names], 1e-4)


def test_a_user_s_residuals_see_the_fitted_effects():
    def mean(theta, x):
        return x["(effect)"] + x["beta"] @ theta["beta"]

    residual = (lambda t, y, x: y - mean(t, x), lambda t, r, x: r + mean(t, x))
    fit = ab.regress("size ~ x", PANEL, families.Gaussian(), absorb="unit", method="ml")
    by_hand = ab.bootstrap(fit, replicates=400, key=0, kind="residual", residual=residual)
    corrected = fit.update(method=Bootstrap(400, "residual", residual=residual), key=0)
    assert_allclose(corrected.coef, fit.coef - by_hand.bias, 0.1)


@pytest.mark.filterwarnings("ignore:Bartlett factor")
@pytest.mark.parametrize(
    ("model", "method"),
    [pytest.param("gamma", "ml", marks=pytest.mark.slow), ("probit", "jeffreys")],
)
def test_bartlett_s_bootstrap_factor_is_that_with_dummies(model, method):
    tests = (fit.test("x", "bartlett", replicates=19, key=0) for fit in both(model, method))
    assert_allclose(*(test.factor for test in tests), 1e-4)


def test_a_study_s_bootstraps_draw_at_each_replicate_s_effects():
    studies = (
        ab.study(fit, replicates=3, key=0, intervals="percentile", resamples=39)
        for fit in both("probit")
    )
    absorbed, dummies = (study.limits["mean"]["percentile"] for study in studies)
    place = both("probit")[1].names.index("x")
    assert_allclose(absorbed[:, 0], dummies[:, place], 1e-3)


def test_what_is_refused_with_many_effects():
    data = {"y": np.random.default_rng(0).normal(size=200), "unit": np.arange(200) // 2}
    fit = ab.regress("y ~ 1", data, families.Gaussian(), absorb="unit", method="ml")
    with pytest.raises(ab.AutobiasError, match="root is biased"):
        fit.test({"dispersion": 1.0}, "bartlett", replicates=19, key=0)
    with pytest.raises(ab.AutobiasError, match="shifted and not just scaled"):
        fit.test({"dispersion": 1.0}, "lawley")
    for method in ("jackknife", "indirect", Bootstrap(9, "case")):
        with pytest.raises(ab.AutobiasError, match="few rows of each unit"):
            fit.update(method=method)
    many = ab.regress(
        "y ~ 1",
        {"y": np.arange(400.0), "unit": np.arange(400) // 2},
        families.Gaussian(),
        absorb="unit",
    )
    with pytest.raises(ab.AutobiasError, match="200 effects and free parameters"):
        many.update(method="correction2")


# Random effects.

_rng = np.random.default_rng(8)
GROUPED = pd.DataFrame({"g": np.repeat(range(12), _rng.integers(2, 6, 12))})
GROUPED["x"], GROUPED["w"] = _rng.normal(size=len(GROUPED)), _rng.integers(0, 3, len(GROUPED))
GROUPED["y"] = (
    GROUPED.x / 2 + 1.5 * _rng.normal(size=12)[GROUPED.g] + _rng.normal(size=len(GROUPED))
)
NAMES = ["Intercept", "x", "dispersion", "var(Intercept | g)"]


def rotated(theta, y, x):
    return jax.scipy.stats.norm.logpdf(y, x[:2] @ theta[:2], (x[2:] @ theta[2:]) ** 0.5)


@cache
def intercepts(weighted):
    """A cluster's mean and its contrasts are independent, with variances σ² + mτ² and σ²."""
    rows = []
    for _, cluster in GROUPED.loc[GROUPED.index.repeat(GROUPED.w if weighted else 1)].groupby("g"):
        m = len(cluster)
        turned = linalg.helmert(m, full=True) @ np.c_[cluster.y, np.ones(m), cluster.x]
        rows.append(np.c_[turned, np.ones(m), m * (np.arange(m) == 0)])
    rows = np.vstack(rows)
    model = ab.Model(rotated, ab.support.real, names=NAMES)
    weights = "w" if weighted else None
    return (
        ab.regress("y ~ x + (1 | g)", GROUPED, families.Gaussian(), method="ml", weights=weights),
        ab.fit(model, rows[:, 0], rows[:, 1:], init=np.array([0, 0, 1.0, 1.0]), method="ml"),
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_random_intercepts_agree_with_rotated_rows(weighted):
    mixed, rows = intercepts(weighted)
    for hypothesis in (
        "Intercept",
        "x",
        {NAMES[3]: 1.0},
        lambda t: jax.tree.leaves(t)[0][1] ** 3 - 1,
    ):
        assert_allclose(rstar(mixed, hypothesis), rstar(rows, hypothesis), 1e-5)
        assert_allclose(factor(mixed, hypothesis), factor(rows, hypothesis), 1e-4)
    assert_allclose(factor(mixed, NAMES[:2]), factor(rows, NAMES[:2]), 1e-4)
    assert_allclose(mixed.confint(method="rstar"), rows.confint(method="rstar"), 1e-4)


@pytest.mark.parametrize(
    ("weighted", "fixed"),
    [(False, {}), (True, {}), (False, {"dispersion": 1.0}), (False, {NAMES[3]: 0.0})],
)
def test_random_intercepts_are_corrected_as_rotated_rows_are(weighted, fixed):
    mixed, rows = (fit.update(method="correction2", fixed=fixed) for fit in intercepts(weighted))
    assert_allclose(mixed.coef, rows.coef, 1e-5)
    assert_allclose(mixed.cov, rows.cov, 1e-5, 1e-9)
    assert abs(mixed.coef - mixed.update(method="correction").coef).max() > 5e-3


def test_the_balanced_one_way_model_to_second_order():
    """With N clusters of m, the ML estimate of λ = τ² + σ²/m is λχ²/N, on N − 1 degrees."""
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=24) + 2 * rng.normal(size=8).repeat(3), "g": np.arange(24) // 3}
    ml = ab.regress("y ~ (1 | g)", data, families.Gaussian(), method="ml")
    _, within, between = ml.coef
    total = between + within / 3
    corrected = ml.coef + np.array([0, 0, total * (1 / 8 + 1 / 64)])
    assert_allclose(ml.update(method="correction2").coef, corrected, 1e-5)
    assert_allclose(ab.bias(*design(ml), order=2), [0, 0, -total / 8], atol=1e-5)
    variances = total / 8, within**2 / 8, 2 * total**2 * 7 / 64 + within**2 / 72
    assert_allclose(ab.covariance(*design(ml), order=2).diagonal(), variances, 1e-4)


def second_term(function, *arguments, **options):
    return function(*arguments, order=2, **options) - function(*arguments, **options)


def bent(theta, x):
    """A row's mean, variance and loadings on two draws, none of them linear in θ."""
    a, b, c = theta
    loadings = jnp.stack([b + 0 * x, c * x + a * b / 4], -1)
    return jnp.exp(a * x / 2) + b, jnp.exp(c + a * x / 3), loadings


@pytest.mark.slow
def test_curved_normal_clusters_agree_with_vector_responses():
    def given(theta, y, x, u):
        mean, variance, loadings = bent(theta, x)
        return jax.scipy.stats.norm.logpdf(y, mean + loadings @ u, variance**0.5)

    def pair(theta, cell, x):
        """On a grid so fine that sums over it are the integrals."""
        y = 0.7 * cell - 20
        mean, variance, loadings = bent(theta, x)
        (a, b), (_, d) = jnp.diag(variance) + loadings @ loadings.T
        first = jax.scipy.stats.norm.logpdf(y[0], mean[0], a**0.5)
        centre = mean[1] + b / a * (y[0] - mean[0])
        return (
            np.log(0.49) + first + jax.scipy.stats.norm.logpdf(y[1], centre, (d - b * b / a) ** 0.5)
        )

    theta, x = np.array([0.5, 1.2, 0.4]), np.random.default_rng(0).normal(size=(12, 2))
    mixed = ab.Model(given, random=2), theta, x.ravel()
    rows = ab.Model(pair, ab.support.vector(*[ab.support.integers(0, 63)] * 2)), theta, x
    for function in (ab.bias, ab.covariance):
        found = second_term(function, *mixed, clusters=np.arange(24) // 2)
        assert_allclose(found, second_term(function, *rows), 1e-3)


def test_rstar_with_random_slopes_is_that_of_the_whole_covariance_matrix():
    sleep = ab.datasets.sleepstudy()[:-3]
    formula = "reaction ~ days + (1 + days | subject)"
    fit = ab.regress(formula, sleep, families.Gaussian(), method="ml")
    top = np.asarray(fit.coef)
    null = np.asarray(fit.update(fixed={"days": 7.0}).coef)
    y = sleep.reaction.to_numpy()
    X = np.c_[np.ones(len(y)), sleep.days]
    is_same = np.equal.outer(*[sleep.subject.to_numpy()] * 2)
    parts = [np.outer(X[:, a], X[:, b]) * is_same for a, b in [(0, 0), (1, 1), (0, 1)]]
    means = np.c_[X, np.zeros((len(y), 4))].T
    covariances = np.array([0 * is_same] * 2 + [np.eye(len(y)), *parts[:2], parts[2] + parts[2].T])

    def law(theta):
        return theta @ means, np.linalg.inv(np.tensordot(theta, covariances, 1))

    def traces(left, right):
        return np.einsum("rab,sba->rs", left, right, optimize=True)

    def observed(theta):
        mean, W = law(theta)
        B = W @ covariances
        moved = means + covariances @ W @ (y - mean)
        return moved @ W @ moved.T - traces(B, B) / 2

    (mean, W), (other_mean, other_W) = law(top), law(null)
    gap, C = mean - other_mean, other_W @ covariances @ other_W
    F = means @ W @ means.T + traces(covariances, W @ covariances @ W) / 2
    S = means @ (means @ other_W + C @ gap).T + traces(covariances, C) / 2
    q = means @ other_W @ gap + traces(covariances, [other_W - W])[:, 0] / 2
    rest = np.ix_(*[[0, 2, 3, 4, 5]] * 2)
    u = linalg.solve(S, q)[1] * linalg.det(S) / linalg.det(F)
    u *= (linalg.det(observed(top)) / linalg.det(observed(null)[rest])) ** 0.5
    r = fit.test({"days": 7.0}, "lr").statistic ** 0.5
    assert_allclose(rstar(fit, {"days": 7.0}), r + np.log(u / r) / r, 1e-5)


TRIPLES = np.array(list(product([0, 1], repeat=3)))
DOSES = _rng.normal(size=(40, 3))
EVENTS = 1 * (_rng.logistic(size=(40, 3)) < DOSES + 1.5 * _rng.normal(size=(40, 1)))
# Some clusters lack their last member, and in some it repeats the one before.
COUNTS = np.array([[1, 1, 1], [1, 1, 0], [1, 2, 0]])[np.arange(40) % 3]
MEMBERS = np.where(COUNTS[:, [1]] == 2, [0, 1, 1], [0, 1, 2])
LISTED = np.stack([np.take_along_axis(part, MEMBERS, 1) for part in (DOSES, COUNTS)], 1)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def one_triple(theta, y, x):
    """The whole cluster's outcome, by its number. One that is absent has a fair coin."""
    eta = theta[0] + theta[1] * x[0] + jnp.sqrt(theta[2]) * _NODES[:, None]
    events = (jnp.arange(8) == y) @ TRIPLES
    given = jnp.where(x[1] > 0, events * eta - jnp.logaddexp(0, eta), np.log(0.5)).sum(1)
    return jnp.log(jnp.exp(given) @ _WEIGHTS / _WEIGHTS.sum())


def one_event(theta, y, x, u):
    eta = theta[0] + theta[1] * x + jnp.sqrt(theta[2]) * u[0]
    return y * eta - jnp.logaddexp(0, eta)


@cache
def triples(expectation="auto"):
    settings = {"init": np.array([0, 0, 1.0]), "method": "ml"}
    if expectation is None:
        y = np.take_along_axis(EVENTS, MEMBERS, 1) @ [4, 2, 1]
        return ab.fit(ab.Model(one_triple, ab.support.integers(0, 7)), y, LISTED, **settings)
    model = ab.Model(one_event, random=1, expectation=expectation)
    settings |= {"clusters": np.arange(120) // 3, "weights": COUNTS.ravel()}
    return ab.fit(model, EVENTS.ravel(), DOSES.ravel(), **settings)


def test_binary_clusters_agree_with_their_outcomes_as_rows():
    mixed, rows = triples(), triples(None)
    for hypothesis in ({1: 0.5}, {2: 1.0}):
        assert_allclose(rstar(mixed, hypothesis), rstar(rows, hypothesis), 1e-4)
        assert_allclose(factor(mixed, hypothesis), factor(rows, hypothesis), 1e-4)
    limits = (fit.confint(method="rstar", parameters=1) for fit in (mixed, rows))
    assert_allclose(*limits, 1e-3)


def test_binary_clusters_are_corrected_as_their_outcomes_are():
    mixed, rows = (fit.update(method="correction2") for fit in (triples(), triples(None)))
    assert_allclose(mixed.coef, rows.coef, 1e-3)
    theta = np.array([0.3, 1.0, 1.0])
    settings = {"clusters": np.arange(120) // 3, "weights": COUNTS.ravel()}
    assert_allclose(
        second_term(ab.bias, mixed.model, theta, DOSES.ravel(), **settings),
        second_term(ab.bias, rows.model, theta, LISTED),
        5e-3,
    )


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
@pytest.mark.parametrize(("formula", "absorb"), [("y ~ x", "g"), ("y ~ x + (1 | g)", None)])
def test_a_group_that_a_bootstrap_draws_twice_is_corrected_as_two(formula, absorb):
    def fit(groups):
        parts = (GROUPED[GROUPED.g == g] for g in groups)
        data = pd.concat(part.assign(g=g, y=part.y + 5 * part.g) for g, part in enumerate(parts))
        return ab.regress(formula, data, families.Gaussian(), absorb=absorb, method="correction2")

    # The other samples are the data themselves, or have one group and so no variance.
    samples = np.array([fit([a, a, b]).coef for a, b in permutations(range(3), 2)])
    found = ab.bootstrap(fit(range(3)), replicates=12, key=0, kind="case").estimates
    assert np.isclose(found[:, None], samples, 1e-4).all(-1).any(1).sum() > 5


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
def test_what_the_second_order_bias_refuses_with_random_effects():
    with pytest.raises(ab.AutobiasError, match="expectations are simulated"):
        triples(ab.MonteCarlo(256)).update(method="correction2")
    fit = intercepts(False)[0]
    with pytest.raises(ab.AutobiasError, match="away from the edge"):
        ab.bias(fit.model, fit.params | {"random": np.array([1e-5])}, fit.x, order=2)
    with pytest.raises(ab.AutobiasError, match="500 rows in a cluster"):
        ab.bias(*design(fit), weights=np.full(len(GROUPED), 101), order=2)
    with jax.enable_x64(False), pytest.raises(ab.AutobiasError, match="needs float64"):
        ab.bias(*design(fit), order=2)
    wide = ab.Model(lambda t, y, x, u: -((y - x @ t - u[0]) ** 2) / 2, random=1)
    with pytest.raises(ab.AutobiasError, match="32 free parameters"):
        ab.bias(wide, np.zeros(33), np.eye(34, 33), clusters=np.arange(34) // 2, order=2)
    flat = GROUPED.assign(y=GROUPED.y - GROUPED.groupby("g").y.transform("mean"))
    with pytest.warns(ab.AutobiasWarning, match="no correction is made"):
        edge = ab.regress("y ~ x + (1 | g)", flat, families.Gaussian(), method="correction2")
    assert_allclose(edge.coef, edge.update(method="ml").coef, atol=1e-8)


@pytest.mark.slow
def test_simulated_clusters_agree_within_their_stated_error():
    simulated, exact = triples(ab.MonteCarlo(256)), triples()
    test = simulated.test({1: 0.5}, "rstar")
    assert abs(test.statistic**0.5 - abs(rstar(exact, {1: 0.5}))) < 4 * test.mc_error < 0.2
    test = simulated.test({1: 0.5}, "lawley")
    assert abs(test.factor - factor(exact, {1: 0.5})) < 4 * test.mc_error < 0.05


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
@pytest.mark.parametrize("method", ["rstar", "lawley"])
def test_a_variance_at_zero_is_refused(method):
    flat = GROUPED.assign(y=GROUPED.y - GROUPED.groupby("g").y.transform("mean"))
    with pytest.raises(ab.AutobiasError, match="ended as"):
        ab.regress("y ~ x + (1 | g)", flat, families.Gaussian()).test("x", method)
    with pytest.raises(ab.AutobiasError, match="edge of the parameter space"):
        intercepts(False)[0].test(NAMES[3], method)
    # With so large a dispersion, no variance is left for the clusters.
    with pytest.raises(ab.AutobiasError, match="edge of the parameter space"):
        intercepts(False)[0].test({"dispersion": 30.0}, method)


@pytest.mark.parametrize(
    ("make", "methods"),
    [
        (lambda: matched(False)[0], ["rstar", "lawley"]),
        (lambda: both("probit", "ml")[0], ["rstar"]),
        (lambda: intercepts(False)[0], ["rstar"]),
    ],
)
@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
def test_a_study_s_replicates_get_what_their_own_fits_do(make, methods):
    fit = make()
    study = ab.study(fit, replicates=2, key=3, intervals=methods)
    y = ab.simulate(fit, replicates=2, key=3)[1]
    again = ab.fit(fit.model, y, fit.x, init=fit.params, method="ml", weights=fit.weights)
    for method in methods:
        limits = study.limits["ml"][method][1, :, 0]
        assert_allclose(limits, again.confint(method=method), 1e-3, 1e-3)
