"""Labelled and exponentiated tables, effects' p-values, refits and comparisons."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import autobias as ab
from tests.results.data import DATA, F, regress


@pytest.mark.quick
def test_exponentials_keep_their_tests():
    fit = regress("event ~ g + x", method="mean")
    for method in "wald", "lr":
        plain, ratios = fit.to_frame(0.9, method), fit.to_frame(0.9, method, exponentiate=True)
        ends = ["estimate", "lower", "upper"]
        assert_allclose(ratios[ends], np.exp(plain[ends]))
        assert_allclose(ratios[["z", "pvalue"]], plain[["z", "pvalue"]])
    assert_allclose(ratios.se["x"], fit.quantity("exp(x)").se)
    assert "exp(estimate)" in fit.summary(exponentiate=True)
    samples = ab.bootstrap(fit, replicates=99, key=0)
    assert_allclose(samples.to_frame(exponentiate=True)[ends], np.exp(samples.to_frame()[ends]))
    normal = regress("size ~ x", F.Gaussian)
    assert normal.to_frame(exponentiate=True).estimate["dispersion"] == normal.coef[-1]
    assert "Left as they are: dispersion" in normal.summary(exponentiate=True).replace("\n", " ")


def test_labels_and_sides():
    fit = regress("event ~ g + x")
    assert fit.cov_frame().loc["x", "g[T.b]"] == fit.cov[3, 1]
    assert_allclose(fit.cov_frame(clusters="site"), fit.robust("HC0", "site").cov)
    limits = fit.confint_frame(0.9, "profile", parameters=["x", "g"])
    assert limits.index.tolist() == ["x", "g[T.b]", "g[T.c]"]
    assert_allclose(limits, fit.confint(0.9, "lr")[[3, 1, 2]])
    row = fit.to_frame(method="lr", alternative="less").loc["x"]
    assert_allclose(
        [row.pvalue, row.lower], [fit.test("x", "lr", alternative="less").pvalue, -np.inf]
    )
    both = fit.quantity(["x", "x + g[T.b]"]).cov_frame()
    assert_allclose(both.loc["x", "x + g[T.b]"], fit.cov[3, 3] + fit.cov[3, 1])


@pytest.mark.parametrize("method", ["wald", "profile", "score"])
def test_an_odds_ratio_has_its_coefficients_p_value(method):
    fit = regress("event ~ h", method="mean")
    effect = fit.effect("odds_ratio", "h").to_frame(method=method)
    assert_allclose(effect.pvalue, fit.to_frame(method=method).pvalue.iloc[1], rtol=1e-4)
    assert list(effect) == ["estimate", "se", "lower", "upper", "z", "pvalue"]


@pytest.mark.parametrize("method", ["simulation", "percentile"])
def test_an_interval_reaches_the_null_at_its_p_value(method):
    fit = regress("event ~ h", method="mean")
    effect = fit.effect("difference", "h")
    pvalue = effect.to_frame(method=method).pvalue.item()
    assert np.abs(effect.confint(1 - pvalue, method)).min() < 0.01 * effect.se
    assert "pvalue" not in fit.effect("prediction").to_frame()


def test_update_is_the_fit_that_it_stands_for():
    data, k = DATA.assign(z=DATA.z.where(DATA.x < 1.5)), 3
    fit = ab.regress("count ~ g + bs(x, df=k)", data, F.Poisson, weights=data.w, offset=data.w / 9)
    k, options = 5, {"weights": DATA.w, "offset": DATA.w / 9}
    data["x"] = 0.0

    def same(found, formula, method="mean"):
        expected = regress(formula, F.Poisson, method, **options)
        assert_allclose(found.coef, expected.coef, rtol=1e-7)

    same(fit.update(method="ml"), "count ~ g + bs(x, df=3)", "ml")
    same(fit.update(". ~ . - g"), "count ~ bs(x, df=3)")
    same(fit.update("count ~ bs(x, df=k)"), f"count ~ bs(x, df={k})")
    with pytest.warns(ab.AutobiasWarning, match="Dropped"):
        assert fit.update("~ . + z").dropped == np.sum((DATA.x >= 1.5) & (DATA.w > 0))
    with pytest.raises(ab.AutobiasError, match="belong to its own rows"):
        fit.update(data=DATA[::-1])
    with pytest.raises(ab.AutobiasError, match="no argument 'methods'"):
        fit.update(methods="ml")
    robust = regress("event ~ x").robust("HC3", "site").update(". ~ . + g", data=DATA[:90])
    assert_allclose(robust.cov, regress("event ~ x + g", data=DATA[:90]).robust("HC3", "site").cov)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (". ~ . + h", "size ~ x + g + h | z"),
        ("- g", "size ~ x | z"),
        ("z ~ . * h | 1", "z ~ (x + g) * h | 1"),
        ("I(2 * .) ~ . | . - z", "I(2 * size) ~ x + g | 1"),
        ("size ~ x", "size ~ x"),
    ],
)
def test_dots_in_an_update(new, expected):
    assert regress("size ~ x + g | z", F.Gaussian).update(new).formula == expected


def test_an_offset_stays_out_of_an_updates_interactions():
    fit = regress("count ~ x + offset(log(z))", F.Poisson).robust("HC0", DATA.site.to_numpy())
    wider = fit.update(". ~ . * h", data=DATA, clusters="site")
    assert wider.formula == "count ~ (x) * h + offset(log(z))" and "12 clusters" in str(wider)


def test_update_of_a_likelihood():
    times = np.array([0.5, 1.5, 3.0])
    fit = ab.fit(lambda rate, y: jnp.log(rate) - rate * y, times, init=1.0)
    assert_allclose([fit.update(method="ml").params, fit.update(y=2 * times).params], [0.6, 0.2])


@pytest.mark.quick
def test_comparison():
    data = ab.datasets.endometrial()
    with pytest.warns(ab.AutobiasWarning, match="infinite"):
        fits = [regress("HG ~ NV + EH", F.Binomial, m, data) for m in ("ml", "mean", "median")]
    comparison = ab.compare(*fits)
    lines = str(comparison).splitlines()
    assert lines[2].split() == ["ml", "mean", "median"]
    assert lines[6].split() == ["NV", "+inf", *(f"{fit.coef[1]:.3f}" for fit in fits[1:])]
    assert r"NV & $+\infty$ &" in comparison.to_latex()
    assert "ml: there is no finite estimate of NV." in lines
    pd.testing.assert_frame_equal(comparison.to_frame().loc["mean"], fits[1].to_frame())
    ratios = ab.compare({"Firth": fits[1]}, method="profile", exponentiate=True)
    assert f"[{np.exp(fits[1].confint(method='profile')[1, 0]):.3f}, " in str(ratios)
    for drawn, scale in (comparison, "linear"), (ratios, "log"):
        ax = ab.plot.intervals(drawn, ax=Figure().subplots())
        assert ax.get_xscale() == scale
    assert_allclose(ax.lines[0].get_xdata(), np.exp(fits[1].coef))
    fewer = ab.compare(fits[1], fits[1].update(". ~ . - NV + PI", data=data[1:]))
    assert fewer.names == ["Intercept", "NV", "EH", "PI"] and "different numbers" in str(fewer)


def test_few_digits_bring_no_exponent_to_a_moderate_number():
    fit = regress("HG ~ NV + PI + EH", F.Binomial, "mean", ab.datasets.endometrial())
    table = ab.compare({"Firth": fit}, method="profile", exponentiate=True).to_latex(digits=3)
    assert "& 18.7 " in table and "{[}1.84, 2578{]}" in table


def test_names_stay_text():
    name = r"<b>&_$x^2%#{\}~"
    fit = regress(f"event ~ `{name}`", data=DATA.rename(columns={"x": name}))
    comparison = ab.compare(fit, fit, names=["[a]", "<i>"])
    assert "<b>" not in comparison.to_html() and "<i>" not in comparison._repr_html_()
    row = next(line for line in comparison.to_latex().splitlines() if "textless{}b" in line)
    assert not re.search(r"(?<!\\)[&_$%#^~<>]", row.split(" & ")[0])
    assert r"\textbackslash{}" in row and "{[}a{]}" in comparison.to_latex()


def test_a_simulation_does_not_misread_a_regressions_design():
    data = DATA.assign(m=DATA.w + 1, p=np.minimum(DATA["count"], DATA.w + 1) / (DATA.w + 1))
    shares = regress("p ~ x", data=data, weights="m")
    with pytest.raises(ab.AutobiasError, match="weights are its trials"):
        ab.simulate(shares, weights="m", replicates=2, key=0)
    with pytest.raises(ab.AutobiasError, match=r"like fit\.x"):
        ab.simulate(shares, x=DATA[["x"]], replicates=2, key=0)
    part = regress("count ~ g", F.Poisson, weights=DATA.g != "c")
    with pytest.warns(ab.AutobiasWarning, match=f"positive weight: {sum(DATA.g == 'c')}"):
        ab.simulate(part, weights=np.ones(120), replicates=2, key=0)
    study = ab.study(part, replicates=5, key=0, quantities={"ratio": "exp(g)"}, source=part)
    assert_allclose(np.log(study.estimates["ml"][:, 2]), study.estimates["ml"][:, 1])


@pytest.mark.parametrize("old", ["y ~ 0 + .", "y ~ x + z - 1", "y ~ -1 + x * z", "y ~ 0 + x + z"])
@pytest.mark.parametrize("new", [None, ". ~ . - z", ". ~ z + .", ". ~ (.)^2", ". ~ . * z"])
def test_update_adds_no_intercept(old, new):
    data = dict(zip("yxz", np.random.default_rng(0).normal(size=(3, 12)), strict=True))
    fit = ab.regress(old, data, ab.families.Gaussian(), method="ml")
    assert "Intercept" not in fit.update(new).names
    assert "Intercept" in fit.update(". ~ . + 1").names
