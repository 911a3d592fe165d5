"""Expectations and draws are over the outcomes that the data can have, or are refused."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import logistic, norm
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias import support
from autobias.estimators import Bootstrap
from tests.marks import slow

PATTERNS = np.array(list(itertools.product([0.0, 1.0], repeat=3)))
ANSWERS = np.repeat(PATTERNS, [20, 5, 3, 4, 2, 6, 1, 9], axis=0)
TOTALS = ANSWERS.sum(1)
GIVEN_TOTAL = support.outcomes(PATTERNS, where=lambda y, total: y.sum() == total)
RANKINGS = np.array(list(itertools.permutations(range(3))))
SIZES = np.linspace(0.1, 3.0, 15)
DRAWS = {"replicates": 200, "key": 0}


def rasch(theta, y, total=None):
    ease = jnp.append(0.0, theta)
    return y @ ease - jnp.log(jnp.exp(PATTERNS @ ease) @ (PATTERNS.sum(1) == y.sum()))


def plackett_luce(theta, y):
    worth = jnp.append(0.0, theta)[y.astype(int)]
    return (worth - jnp.log(jnp.cumsum(jnp.exp(worth[::-1]))[::-1])).sum()


def pair(beta, y):
    """Conditional on the number of cases, so that concordant pairs say nothing."""
    return jnp.where(y[0] == y[1], 0.0, y[1] * beta - jnp.logaddexp(0, beta))


def rasch_information(theta):
    """The covariance of the answers within each total."""
    found = 0
    for total in 1, 2:
        y = PATTERNS[PATTERNS.sum(1) == total, 1:]
        found += np.sum(total == TOTALS) * np.cov(y.T, aweights=np.exp(y @ theta), ddof=0)
    return found


@pytest.fixture(scope="module")
def conditional():
    return ab.fit(ab.Model(rasch, GIVEN_TOTAL), ANSWERS, TOTALS, init=np.zeros(2))


@pytest.mark.parametrize(
    "stated", [None, support.vector(*[support.binary] * 3), support.outcomes(PATTERNS)]
)
def test_a_conditional_likelihood_is_not_summed_over_all_totals(stated):
    model = ab.Model(rasch, stated)
    fit = ab.fit(model, ANSWERS, init=np.zeros(2), method="ml")
    assert_allclose(np.linalg.inv(fit.cov), rasch_information(fit.coef), 1e-7)
    for needs_them in (lambda: fit.update(method="mean"), lambda: ab.simulate(fit, **DRAWS)):
        with pytest.raises(ab.AutobiasError, match=r"sums to 4 .*support\.outcomes"):
            needs_them()


@pytest.mark.parametrize(
    ("loglik", "y"),
    [
        (pair, [[0, 0], [1, 1], [0, 1], [1, 0]]),
        slow(lambda beta, y: pair(beta, y) - 2.3, [[0, 0], [1, 1], [0, 1], [1, 0]]),
        (lambda beta, y: pair(beta, [y // 2, y % 2]), [0, 3, 1, 2]),
    ],
)
def test_matched_pairs_have_mcnemars_error(loglik, y):
    y = np.repeat(y, [40, 30, 9, 5], axis=0)
    assert_allclose(ab.fit(loglik, y, init=0.0, method="ml").se, (1 / 9 + 1 / 5) ** 0.5, 1e-7)
    with pytest.raises(ab.AutobiasError, match="only a part of it"):
        ab.fit(loglik, y, init=0.0)


def test_discordant_pairs_alone_get_a_half_each():
    fit = ab.fit(pair, np.repeat([[0, 1], [1, 0]], [9, 5], axis=0), init=0.0)
    assert_allclose(fit.coef, np.log(9.5 / 5.5), 1e-7)


def test_a_chain_given_its_first_state_is_not_summed_over_that():
    def chain(logit, y):
        return jnp.sum(jnp.where(y[:-1] == 1, y[1:] * logit - jnp.logaddexp(0, logit), 0.3))

    with pytest.raises(ab.AutobiasError):
        ab.fit(chain, ANSWERS, init=0.0)


def test_outcomes_by_row_give_firths_conditional_estimate(conditional):
    def penalised(theta):
        loglik = sum(count * rasch(theta, y) for y, count in zip(*unique, strict=True))
        return loglik + np.linalg.slogdet(rasch_information(theta))[1] / 2

    unique = np.unique(ANSWERS, axis=0, return_counts=True)
    theta = conditional.coef
    assert_allclose(
        [penalised(theta + h) - penalised(theta - h) for h in 1e-4 * np.eye(2)], 0, atol=1e-9
    )
    assert_allclose(np.linalg.inv(conditional.cov), rasch_information(theta), 1e-7)


def test_draws_keep_each_rows_total(conditional):
    y = ab.simulate(conditional, **DRAWS)
    assert (y.sum(-1) == TOTALS).all()
    ease = np.exp(np.append(0, conditional.coef))
    assert_allclose(y[:, TOTALS == 1].mean((0, 1)), ease / ease.sum(), atol=0.03)
    study = ab.study(conditional, replicates=3, key=0)
    assert_allclose(study.estimates["mean"][2], conditional.update(y=y[2]).coef, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["median", "jeffreys", "correction", "correction2", "jackknife", Bootstrap(100, base="mean")],
)
def test_every_estimator_takes_outcomes_by_row(conditional, method):
    fit = conditional.update(method=method)
    assert fit.converged and np.all(abs(fit.coef - conditional.coef) < 0.2 * conditional.se)


def test_a_list_is_saved_with_its_fit(conditional, tmp_path):
    conditional.save(tmp_path / "fit")
    loaded = ab.load(tmp_path / "fit", model=conditional.model)
    assert_array_equal(*(ab.simulate(fit, **DRAWS) for fit in (loaded, conditional)))
    plain = support.outcomes(RANKINGS)
    assert pickle.loads(pickle.dumps(plain)) == plain


@pytest.mark.slow
def test_a_list_works_under_jit_and_grad(conditional):
    def bias(theta):
        return ab.bias(conditional.model, theta, TOTALS)[0]

    theta, step = conditional.coef, np.array([1e-4, 0])
    value, slope = jax.jit(jax.value_and_grad(bias))(theta)
    assert_allclose(
        [value, slope[0]], [bias(theta), (bias(theta + step) - bias(theta - step)) / 2e-4], 1e-5
    )


def test_rankings_are_inferred_saved_and_drawn(tmp_path):
    y = np.repeat(RANKINGS, [5, 3, 4, 3, 2, 3], axis=0)
    fit = ab.fit(plackett_luce, y, init=np.zeros(2))
    assert fit.model.support == support.outcomes(RANKINGS)
    chance, score = jax.jit(jax.vmap(jax.value_and_grad(plackett_luce), (None, 0)))(
        fit.coef, RANKINGS
    )
    assert_allclose(np.linalg.inv(fit.cov), len(y) * (score.T * np.exp(chance)) @ score, 1e-7)
    fit.save(tmp_path / "fit")
    drawn = ab.simulate(ab.load(tmp_path / "fit", model=plackett_luce), **DRAWS)
    assert (np.sort(drawn) == [0, 1, 2]).all()


@pytest.mark.parametrize("stated", [None, support.outcomes([0.5, -0.5, 0.5])])
def test_scalar_outcomes_need_not_be_counts(stated):
    model = ab.Model(lambda logit, y: jax.nn.log_sigmoid(2 * y * logit), stated)
    fit = ab.fit(model, np.repeat([0.5, -0.5], [7, 2]), init=0.0)
    assert_allclose(fit.coef, np.log(7.5 / 2.5), 1e-7)
    y = ab.simulate(fit, **DRAWS)
    assert set(y.ravel()) == {-0.5, 0.5} and abs(y.mean() - 0.25) < 0.04


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("vectors of one length", lambda: support.outcomes([[0, 1], [1]])),
        ("finite numbers", lambda: support.outcomes(["a", "b"])),
        ("from 2 to 4,096", lambda: support.outcomes([1, 1])),
        ("no x was given", lambda: ab.fisher(ab.Model(rasch, GIVEN_TOTAL), np.zeros(2), n=5)),
        (
            "allows no outcome in row 1",
            lambda: ab.fisher(ab.Model(rasch, GIVEN_TOTAL), np.zeros(2), np.array([1.0, 7.0])),
        ),
        (
            "outside its support.* rows 0, 1",
            lambda: ab.fit(ab.Model(rasch, GIVEN_TOTAL), ANSWERS, TOTALS[::-1], init=np.zeros(2)),
        ),
        (
            "outside its support.* row 1",
            lambda: ab.fit(
                ab.Model(norm.logpdf, support.outcomes([0.1, 0.3])), [3 * 0.1, 0.2], init=0.0
            ),
        ),
    ],
)
def test_a_bad_list_is_explained(message, call):
    with pytest.raises(ab.AutobiasError, match=message):
        call()


def half_normal(scale, y):
    return jnp.log(2.0) + norm.logpdf(y, 0.0, scale)


def bare_normal(scale, y):
    return -jnp.log(scale) - (y / scale) ** 2 / 2


@pytest.mark.parametrize(("sign", "method"), [(1, "mean"), (-1, "mean"), slow(1, "empirical")])
def test_a_folded_law_keeps_to_its_half(sign, method):
    fit = ab.fit(half_normal, sign * SIZES, init=1.0, method=method)
    y = sign * ab.simulate(fit, **DRAWS)
    assert y.min() > 0
    assert_allclose(y.mean(), fit.coef[0] * np.sqrt(2 / np.pi), 0.05)


def test_a_half_that_cannot_be_told_from_the_whole_is_fitted_but_not_drawn():
    one_sided, whole = (
        ab.fit(bare_normal, y, init=1.0) for y in (SIZES, SIZES * (-1) ** np.arange(15))
    )
    assert_allclose([one_sided.coef, whole.coef], np.sqrt(SIZES @ SIZES / 14.5), 1e-7)
    assert ab.simulate(whole, **DRAWS).min() < 0
    for draw in ab.simulate, ab.bootstrap:
        with pytest.raises(ab.AutobiasError, match="symmetric about 0"):
            draw(one_sided, **DRAWS)


@pytest.mark.parametrize("constant", [0.0, slow(1.7)])
def test_a_placeholder_is_not_a_density(constant):
    def loglik(rate, y):
        return jnp.where(y > 0, jnp.log(rate) - rate * y + constant, 0.0)

    assert_allclose(ab.fit(loglik, SIZES, init=1.0).coef, 14 / SIZES.sum(), 1e-7)
    with_zeros = np.append(SIZES, [0.0, 0.0])
    fit = ab.fit(loglik, with_zeros, init=1.0, method="ml")
    assert_allclose(fit.se, fit.coef[0] / 15**0.5, 1e-7)
    with pytest.raises(ab.AutobiasError, match=r"placeholder|exactly 0"):
        fit.update(method="mean")


def test_counts_without_their_zero_are_summed_from_one():
    def loglik(p, y):
        return jnp.where(y > 0, jnp.log(p) + (y - 1) * jnp.log1p(-p), 0.0)

    y = np.array([1, 1, 2, 3, 1, 5, 2, 4])
    fit = ab.fit(loglik, y, init=0.5, method="ml")
    assert fit.model.support == support.integers(1)
    assert_allclose(fit.se, fit.coef[0] * np.sqrt((1 - fit.coef[0]) / 8), 1e-7)
    assert_allclose(fit.update(y=np.append(y, [0] * 30)).se, fit.se, 1e-7)


def test_a_dropped_multinomial_constant_is_harmless():
    def counts(logits, y):
        return y @ jax.nn.log_softmax(jnp.append(0, logits)) - gammaln(y + 1).sum()

    fit = ab.fit(counts, [[3, 1, 0], [2, 2, 0]], init=np.zeros(2))
    assert_allclose(fit.coef, np.log(np.array([3.5, 0.5]) / 5.5), 1e-7)


def test_entries_that_a_row_ignores_are_harmless():
    def visits(logit, y, made):
        return made @ (y * logit - jnp.logaddexp(0, logit))

    made = np.tri(3)[np.arange(len(ANSWERS)) % 3]
    hits = (ANSWERS * made).sum()
    fit = ab.fit(visits, ANSWERS * made, made, init=0.0)
    assert_allclose(fit.coef, np.log((hits + 0.5) / (made.sum() - hits + 0.5)), 1e-7)


@pytest.mark.slow
def test_a_support_that_served_only_at_an_infinite_estimate_is_inferred_again():
    def skewed(theta, y):
        z = (y - theta[1]) / theta[2]
        return jnp.log(2 / theta[2]) + logistic.logpdf(z) + jax.nn.log_sigmoid(theta[0] * z)

    y = np.abs(np.random.RandomState(46).logistic(size=40))
    inferred, stated = (
        ab.fit(ab.Model(skewed, given), y, init=np.array([1.0, 0, 1]))
        for given in (None, support.real)
    )
    assert inferred.model.support == support.real
    assert_allclose(inferred.coef, stated.coef, 1e-5)


def with_status(density, tail):
    def loglik(t, y, event):
        return jnp.where(
            event == 1, density((y - t[0]) / t[1]) - jnp.log(t[1]), tail((y - t[0]) / t[1])
        )

    return loglik


WITH_STATUS = {
    "right": with_status(norm.logpdf, norm.logsf),
    "left, with no constant": with_status(lambda z: -z * z / 2, norm.logcdf),
    "in logarithms": lambda t, y, event: (
        with_status(norm.logpdf, norm.logcdf)(t, jnp.log(y), event) - event * jnp.log(y)
    ),
}


@pytest.mark.parametrize(
    ("form", "every"), [("right", 3), ("left, with no constant", 150), ("in logarithms", 3)]
)
def test_a_tail_probability_chosen_by_a_status_in_x_is_not_taken_for_a_density(form, every):
    """Its integral is infinite, which once passed for a dropped constant and no information."""
    loglik, y = WITH_STATUS[form], np.random.default_rng(0).gamma(9, 1 / 3, 300)
    event = 1 * (np.arange(300) % every != 1)
    with pytest.raises(ab.AutobiasError, match=r"status .* must be computed from y"):
        ab.fit(loglik, y, event, init=np.ones(2))
    fit = ab.fit(loglik, y, event, init=np.ones(2), method="ml")
    hessian = jax.hessian(lambda t: loglik(t, y, event).sum())(fit.coef)
    assert_allclose(fit.cov, np.linalg.inv(-hessian), 1e-5, 1e-10)


def test_jumps_in_a_density_are_named_as_the_cause():
    def piecewise(rates, y):
        exposure = jnp.array([jnp.minimum(y, 0.5), jnp.maximum(y - 0.5, 0)])
        return jnp.log(jnp.where(y < 0.5, *rates)) - rates @ exposure

    y = np.random.default_rng(0).exponential(1, 30)
    with pytest.raises(ab.AutobiasError, match="jump or bend at some values of y"):
        ab.fit(ab.Model(piecewise, ab.support.positive), y, init=np.ones(2))
