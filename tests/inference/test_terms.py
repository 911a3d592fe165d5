"""Tests of whole terms, and hypotheses in text."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import autobias as ab
from autobias.inference.targets import read_hypothesis
from autobias.likelihood.parameters import flatten
from tests.results.data import DATA, F, regress

FORMULA = "event ~ x * h + g + poly(z, 2)"


def peer(formula, family=sm.families.Binomial, data=DATA):
    return smf.glm(formula, data, family=family()).fit(tol=1e-13)


@pytest.mark.quick
def test_anova_is_drop1():
    fit, whole = regress(FORMULA), "event ~ x * h + g + z + I(z**2)"
    table = fit.anova("lr")
    assert list(table.columns) == ["statistic", "df", "pvalue"] and table.index.name == "term"
    assert table.df.to_dict() == {"g": 2, "poly(z, 2)": 2, "x:h": 1}
    for term, gone in {"g": "g", "poly(z, 2)": "z - I(z**2)", "x:h": "x:h"}.items():
        ratio = peer(f"{whole} - {gone}").deviance - peer(whole).deviance
        assert_allclose(table.loc[term, "statistic"], ratio, rtol=1e-7)
        assert_allclose(table.loc[term, "pvalue"], stats.chi2.sf(ratio, table.df[term]), rtol=1e-7)
    wald = peer(whole).wald_test_terms(scalar=True).table
    assert_allclose(fit.anova().statistic[["g", "x:h"]], wald.statistic[["g", "x:h"]], rtol=1e-6)
    extra = pd.get_dummies(DATA.g, dtype=float).to_numpy()[:, 1:]
    score = peer(f"{whole} - g").score_test(exog_extra=extra)[0]
    assert_allclose(fit.anova("score").statistic["g"], np.ravel(score)[0], rtol=1e-6)
    pd.testing.assert_frame_equal(fit.anova("profile"), table)


def test_penalised_ratio_keeps_the_full_penalty():
    fit = regress("event ~ x + g", method="mean")
    design, y = fit.x["beta"], fit.y

    def loss(beta):
        p = 1 / (1 + np.exp(-design @ beta))
        penalty = np.linalg.slogdet(design.T * p * (1 - p) @ design)[1] / 2
        return -stats.bernoulli.logpmf(y, p).sum() - penalty

    null = optimize.minimize(lambda b: loss(np.r_[b, 0, 0]), np.zeros(2), tol=1e-9).fun
    assert_allclose(fit.test("g", "lr").statistic, 2 * (null - loss(fit.coef)), rtol=1e-7)


def test_terms_answer_to_their_usual_spellings():
    fit = regress("event ~ x * C(site > 5) + g:w + poly(z, 2)")
    for spelling, term in [("poly(z,2)", "poly(z, 2)"), ("z", "poly(z, 2)"), ("w:g", "g:w")]:
        assert fit.test(spelling).statistic == fit.test(term).statistic
    assert "x:C(site > 5)" in fit.test("site").summary()
    assert fit.confint_frame(parameters="z").index.tolist() == ["poly(z, 2)[1]", "poly(z, 2)[2]"]
    with pytest.raises(ab.AutobiasError, match="Did you mean 'g:w'"):
        fit.test("gg:w")
    assert_allclose(
        regress("event ~ x + g", fixed={"g": 0}).coef[:2], peer("event ~ x").params, rtol=1e-7
    )


def test_aliased_columns_come_back_when_a_term_is_dropped():
    data = DATA.assign(b=1.0 * (DATA.g == "b"), twice=2 * DATA.x)
    with pytest.warns(ab.AutobiasWarning, match="Left out"):
        fit = regress("event ~ g + b + x + twice", data=data)
    table = fit.anova("lr")
    assert table.df.to_dict() == {"g": 1, "b": 0, "x": 0, "twice": 0}
    ratio = peer("event ~ b + x", data=data).deviance - peer("event ~ g + x").deviance
    assert_allclose([table.statistic["g"], fit.test("g", "lr").statistic], ratio, rtol=1e-7)
    assert table.pvalue[1:].isna().all()


@pytest.mark.parametrize(
    ("family", "formula", "smaller"),
    [
        (F.Multinomial, "grade ~ x + g", {"x": "grade ~ g", "g": "grade ~ x"}),
        (F.AdjacentCategory, "grade ~ x + h | h", {"x": "grade ~ 1 | h", "h": "grade ~ x"}),
        (F.Gaussian, "size ~ g | g", {"g": "size ~ 1 | g", "log(dispersion):g": "size ~ g | 1"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_terms_of_several_predictors(family, formula, smaller):
    fit = regress(formula, family)
    table = fit.anova("lr")
    assert list(table.index) == list(smaller)
    for term, reduced in smaller.items():
        null = regress(reduced, family)
        assert_allclose(table.statistic[term], 2 * (fit.loglik - null.loglik), rtol=1e-6)
        assert table.df[term] == len(fit.coef) - len(null.coef)


@pytest.mark.slow
def test_anova_says_what_it_cannot_test():
    with pytest.warns(ab.AutobiasWarning, match="infinite"):
        fit = regress("HG ~ NV + EH", data=ab.datasets.endometrial())
    with pytest.warns(ab.AutobiasWarning, match="test of 'NV' is NaN"):
        assert fit.anova().statistic.isna().tolist() == [True, False]
    assert fit.anova("lr").statistic.notna().all()
    assert fit.test("NV = EH", "lr").upper == np.inf
    with pytest.raises(ab.AutobiasError, match='method="score"'):
        regress("event ~ x", method="median").anova("lr")
    assert regress("event ~ 1").anova().empty
    held = regress("event ~ x + g", fixed={"g[T.c]": 0.0, "x": 1.0}).anova()
    assert held.df.tolist() == [0, 1]


@pytest.mark.quick
def test_contrasts_agree_with_statsmodels():
    fit, theirs = regress("event ~ g + x"), peer("event ~ g + x")
    for text in ["g[T.b] - g[T.c] = 0", "g[T.b] = g[T.c]", "2 * x + g[T.b] = 1"]:
        ours, expected = fit.test(text, level=0.9), theirs.t_test(text)
        found = ours.estimate, ours.se, ours.pvalue, ours.lower, ours.upper
        known = expected.effect, expected.sd, expected.pvalue, *expected.conf_int(0.1).T
        assert_allclose(found, [np.ravel(value)[0] for value in known], rtol=1e-6)
    assert list(ours.to_frame())[3:] == ["estimate", "se", "lower", "upper"]
    joint = "g[T.b] = g[T.c], x = 0.5"
    expected = theirs.wald_test(joint, scalar=True).statistic
    assert_allclose(fit.test(joint).statistic, expected, rtol=1e-6)
    assert fit.test("g[T.b] = g[T.c] = 0").statistic == fit.test("g").statistic
    matrix = fit.test([0, 1, -1, 0])
    assert "g[T.b] - g[T.c]" in matrix.summary() and matrix.to_frame().shape == (1, 3)


@pytest.mark.parametrize("method", ["lr", "score"])
def test_a_contrasts_interval_is_that_of_another_baseline(method):
    fit = regress("event ~ g + x", method="mean")
    other = regress("event ~ C(g, Treatment('c')) + x", method="mean")
    found = fit.test("g[T.b] - g[T.c]", method)
    assert_allclose([found.lower, found.upper], other.confint(method=method)[2], atol=1e-5)
    assert_allclose(found.estimate, other.coef[2], rtol=1e-7)
    side = fit.test("g[T.b] - g[T.c] = 0", method, alternative="greater", level=0.975)
    assert_allclose([side.lower, side.upper, side.pvalue], [found.lower, np.inf, found.pvalue / 2])
    ratio = fit.test("exp(x) = 2", method)
    assert_allclose(ratio.statistic, fit.test({"x": np.log(2)}, method).statistic, rtol=1e-5)
    assert_allclose(np.log([ratio.lower, ratio.upper]), fit.confint(method=method)[3], atol=1e-5)


NAMES = ["a", "a-b", "b", "C(g)[T.x = 1, 2]", "log(a)", "1|2", "a:b", "é f", "e1", "a.b"]


@given(st.lists(st.integers(-3, 3), min_size=10, max_size=10).filter(any), st.integers(-9, 9))
def test_text_is_the_matrix_that_it_spells(row, value):
    layout = flatten(np.zeros(10), "init", NAMES)[1]
    text = " + ".join(f"{c}*{name}" for c, name in zip(row, NAMES, strict=True)) + f" = {value}"
    null = read_hypothesis(text, layout)
    assert null.matrix.tolist() == [row] and null.shift.tolist() == [value]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x > 0", "alternative="),
        ("x - y = 0", "Unknown parameter 'y'"),
        ("g = 1", "stands for 2 parameters"),
        ("2x = 1", "Cannot read"),
        ("x +", "Cannot read"),
        ("1 = 1", "names no parameter"),
        ("print(x)", "Unknown parameter"),
        ("x = 0, 2 * x = 0", "redundant"),
    ],
)
def test_text_that_cannot_be_read(text, message):
    with pytest.raises(ab.AutobiasError, match=message):
        regress("event ~ g + x").test(text)


def test_backticks_keep_names_apart():
    fit = regress("event ~ x + z + `x-z`", data=DATA.assign(**{"x-z": DATA.w}))
    assert_allclose(fit.test("`x`-`z`").statistic, fit.test(np.array([[0, 1, -1, 0]])).statistic)
    assert_allclose(fit.test("`x-z`").statistic, fit.to_frame().z["x-z"] ** 2)
