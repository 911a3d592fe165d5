"""The conditional logit against peers, a closed form, and a list of every subset."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import nchypergeom_fisher

import autobias as ab
from autobias.families import ConditionalLogit
from tests.models.grouped import PANEL, PEERS, measured, values

CALLS = {
    "clogit-infert": ("case ~ spontaneous + induced", ab.datasets.infert(), "stratum"),
    "clogit-panel": ("y ~ x1 + x2", PANEL, "unit"),
}


def fitted(name, **options):
    formula, data, strata = CALLS[name]
    return ab.regress(formula, data, ConditionalLogit(strata), **options)


@pytest.mark.quick
@pytest.mark.parametrize("name", CALLS)
def test_estimates_and_limits_are_those_of_peers(name):
    fit, ml, peer = fitted(name), fitted(name, method="ml"), PEERS[name]
    for own, theirs in (fit, peer), (ml, peer["ml"]):
        assert_allclose(own.coef, values(theirs["estimate"]), 1e-7)
        assert_allclose(own.se["beta"], values(theirs["se"]), 1e-7)
    assert_allclose(ml.loglik, peer["ml"]["loglik"])
    limits = [values(peer[f"profile_{end}95"]) for end in ("lower", "upper")]
    assert_allclose(np.transpose(fit.confint(method="profile")), limits, atol=1e-6)


@given(st.integers(0, 12), st.integers(1, 12))
def test_matched_pairs_add_a_half_to_each_discordant_count(only_case, only_control):
    pairs = pd.DataFrame({"pair": [0, 0, 1, 1, 2, 2], "case": [1, 0] * 3, "x": [1, 0, 0, 1, 1, 1]})
    counts = np.repeat([only_case, only_control, 5], 2)
    fit = ab.regress("case ~ x", pairs, ConditionalLogit("pair"), weights=counts)
    assert_allclose(fit.coef, np.log((only_case + 0.5) / (only_control + 0.5)), atol=1e-7)


@pytest.mark.quick
@given(st.integers(0, 10**6))
def test_the_recursion_is_the_sum_over_subsets(seed):
    random = np.random.default_rng(seed)
    sets = random.permutation(np.repeat(np.arange(8), random.integers(2, 10, 8)))
    x, y = random.normal(size=(len(sets), 2)), random.random(len(sets)) < 0.5
    data = pd.DataFrame({"set": sets, "y": y, "a": x[:, 0], "b": x[:, 1]})
    fit = ab.regress("y ~ a + b", data, ConditionalLogit("set"))
    coef, loglik, score, information, third = np.asarray(fit.coef), 0, 0, 0, 0
    for own in (sets == number for number in range(8)):
        sums = np.array([sum(c, np.zeros(2)) for c in combinations(x[own], y[own].sum())])
        chances, seen = softmax(sums @ coef), y[own] @ x[own]
        centred = sums - chances @ sums
        loglik, score = loglik + seen @ coef - logsumexp(sums @ coef), score + seen - chances @ sums
        information += centred.T * chances @ centred
        third += np.einsum("s,sa,sb,sc->abc", chances, *[centred] * 3)
    assert_allclose(fit.loglik, loglik, 1e-10)
    assert_allclose(fit.cov, np.linalg.inv(information), 1e-7, 1e-10)
    assert_allclose(score + np.einsum("abc,bc", third, fit.cov) / 2, 0, atol=1e-6)


def test_a_stratum_with_too_many_subsets_to_list_gives_fishers_estimate():
    table = pd.DataFrame({"y": [1, 1, 0, 0], "x": [1, 0, 1, 0], "set": 1})
    data = table.loc[table.index.repeat([90, 60, 70, 180])]
    fit = ab.regress("y ~ x", data, ConditionalLogit("set"), method="ml")
    law = nchypergeom_fisher(400, 160, 150, float(np.exp(fit.coef[0])))
    assert_allclose([law.mean(), law.var()], [90, 1 / fit.cov[0, 0]], 1e-6)


def test_the_summary_counts_strata_that_carry_no_information():
    assert "40, of which 13 have only" in " ".join(str(fitted("clogit-panel").summary()).split())


def test_draws_keep_each_stratums_cases_and_have_the_fitted_means():
    fit = fitted("clogit-panel")
    draws = np.asarray(ab.simulate(fit, replicates=4000, key=0))
    assert (draws.reshape(-1, 40, 4).sum(-1) == PANEL.y.to_numpy().reshape(40, 4).sum(-1)).all()
    assert_allclose(draws.mean(0), fit.fitted, atol=0.035)


def test_a_study_shows_the_bias_fall_and_a_bootstrap_takes_whole_strata():
    fit = fitted("clogit-infert")
    found = ab.study(fit, methods=["ml", "mean"], replicates=1500, key=0)
    error = measured(found, "mean", "bias", "mcse")
    assert (measured(found, "ml", "bias") > 5 * error).all()
    assert (abs(measured(found, "mean", "bias")) < 3 * error).all()
    assert "whole strata" in str(ab.bootstrap(fit, kind="case", replicates=99, key=0).summary())


def test_controls_are_not_taken_for_the_successes():
    data = ab.datasets.infert().replace({"case": {0: "control", 1: "case"}})
    fit = ab.regress("case ~ induced", data, ConditionalLogit("stratum"))
    assert_allclose(fit.coef, fit.update(data=ab.datasets.infert()).coef)
