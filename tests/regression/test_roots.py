"""Which root is the estimate, against searches that share no code with the library."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from benchmarks import adjusted_scores as by_hand
from benchmarks import sparse_designs
from benchmarks.sparse_designs import FAMILIES, design, root_trouble
from tests.marks import slow, slow_except


def cloglog_design():
    data = pd.DataFrame(np.random.RandomState(39).normal(size=(20, 2)).round(1), columns=["a", "b"])
    return data.assign(y=1 * (data.a > 0.35))


def logit_design():
    rng = np.random.default_rng(69)
    x = rng.normal(size=(20, 3)).round(2)
    y = 1 * (x @ rng.normal(size=3) + rng.logistic(size=20) > 0)
    return pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=y)


# The values are brglm2's.
CASES = {
    "cloglog": (cloglog_design, [-0.991470, 2.051317, 0.235683]),
    "logit": (logit_design, [1.095218, 3.063057, -2.303810, 0.067342]),
}


@pytest.mark.parametrize("kind", CASES)
def test_of_several_roots_the_defined_one_is_taken_and_the_fit_says_so(kind):
    data, expected = CASES[kind]
    fit = ab.regress("y ~ .", data(), FAMILIES[kind])
    assert_allclose(fit.coef, expected, atol=1e-5)
    assert "other roots" in fit.notes[-1]


@pytest.mark.slow
def test_a_fit_under_jit_takes_the_same_root():
    fit = ab.regress("y ~ .", logit_design(), FAMILIES["logit"])
    traced = jax.jit(lambda y: ab.fit(fit.model, y, fit.x, init={"beta": np.zeros(4)}))(fit.y)
    assert_allclose(traced.coef, CASES["logit"][1], atol=1e-5)


@pytest.mark.parametrize(
    "seed", [117, 397, 441, 591, 2599, 3869, 4109, 5024, 2160, 2439, 3053, 3379, 4823, 4914]
)
def test_designs_whose_first_root_is_not_the_estimate(seed):
    kind = list(FAMILIES)[seed % 5]
    data = design(seed, kind, (1, 3, 5)[seed % 3])
    assert not root_trouble(kind, data, ab.regress("y ~ .", data, FAMILIES[kind]))


@pytest.mark.slow
def test_the_penalty_is_recognised_beside_saturated_probabilities():
    data = design(5024, "multinomial", 5)
    fit = ab.regress("y ~ .", data, FAMILIES["multinomial"])
    for order in np.random.default_rng(0).permuted(np.tile(data.index, (4, 1)), axis=1):
        again = fit.update(data=data.loc[order])
        assert_allclose(again.coef, fit.coef, 1e-5)
        assert 0 < again.test(fit.names[1], "lr").pvalue < 1


# A sum that ends too soon a little way off; an information that is singular where the fit opens.
@pytest.mark.parametrize("seed", slow_except([88, 2078, 3053, 794, 3869], 2078))
def test_sparse_designs_have_their_penalised_ratio(seed):
    kind = list(FAMILIES)[seed % 5]
    data = design(seed, kind, (1, 3, 5)[seed % 3])
    fit, problem = ab.regress("y ~ .", data, FAMILIES[kind]), sparse_designs.problem_of(kind, data)
    beta = np.asarray(fit.coef)
    starts = np.vstack([0 * beta, by_hand.starts_around(beta, np.asarray(fit.cov), 40, 0)])
    starts[:, 1] = 0
    fall = by_hand.evaluate(problem, beta[None]).penalised[0] - by_hand.highest(problem, starts, 1)
    assert_allclose(fit.test(fit.names[1], "lr").statistic, 2 * fall, atol=1e-4)


def test_a_probit_has_no_penalty_even_where_it_meets_jeffreys_by_symmetry():
    data = pd.DataFrame({"a": [0, 0, 1, 1] * 3, "y": [0, 1] * 6})
    with pytest.raises(ab.AutobiasError, match="no penalised likelihood"):
        ab.regress("y ~ a", data, FAMILIES["probit"]).test("a", "lr")


@pytest.mark.slow
def test_replicates_take_the_highest_maximum_too():
    data = logit_design()
    fit, draws = ab.regress("y ~ .", data, FAMILIES["logit"]), {"replicates": 30, "key": 0}
    study = ab.study(fit.model, fit.params, fit.x, methods="mean", **draws)
    for y, found in zip(
        ab.simulate(fit.model, fit.params, fit.x, **draws), study.estimates["mean"], strict=True
    ):
        own = ab.fit(fit.model, y, fit.x, init={"beta": np.zeros(4)})
        assert_allclose(found, own.coef, atol=1e-3)


@pytest.mark.slow
def test_profile_limits_and_ratios_use_the_highest_restricted_maximum():
    data = sparse_designs.separated(19)
    fit = ab.regress("y ~ .", data, FAMILIES["logit"])
    assert_allclose(sparse_designs.ratios_at_limits(data, fit), stats.chi2.ppf(0.95, 1), atol=2e-3)
    limit = float(fit.confint(method="profile", parameters="x2")[0, 0])
    assert_allclose(fit.test({"x2": limit}, "lr").pvalue, 0.05, atol=1e-4)


@pytest.mark.parametrize(
    ("seed", "name"), [slow(121, "x2"), (127, "Intercept"), (272, "x4"), slow(286, "x0")]
)
def test_a_lower_maximum_further_out_does_not_stop_a_profile(seed, name):
    data = sparse_designs.separated(seed)
    fit = ab.regress("y ~ .", data, FAMILIES["logit"])
    ratios = sparse_designs.ratios_at_limits(data, fit, [fit.names.index(name)])
    assert_allclose(ratios, stats.chi2.ppf(0.95, 1), atol=2e-3)
