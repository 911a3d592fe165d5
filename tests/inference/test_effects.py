"""Effects of regression fits, against statsmodels and sums written out by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import autobias as ab
from autobias import families
from models import turnout

DATA = ab.datasets.endometrial().assign(old=lambda d: d.PI > 16)
LOGIT = "HG ~ PI + EH + old"


def regress(formula, family=families.Binomial, method="ml"):
    return ab.regress(formula, DATA, family, method=method)


@pytest.mark.parametrize(("others", "at"), [("observed", "overall"), ("average", "mean")])
@pytest.mark.parametrize(
    ("formula", "family", "peer"),
    [(LOGIT, families.Binomial, smf.logit), ("PI ~ EH + NV", families.Poisson, smf.poisson)],
)
def test_marginal_effects_equal_statsmodels(formula, family, peer, others, at):
    found = regress(formula, family).effect("marginal", others=others)
    fitted = peer(formula, DATA.astype({"old": float})).fit(disp=False, tol=1e-12)
    expected = fitted.get_margeff(at, dummy="old" in formula)
    np.testing.assert_allclose(found.estimate, expected.margeff, rtol=1e-7)
    np.testing.assert_allclose(found.se, expected.margeff_se, rtol=1e-6)


def test_effects_pass_through_interactions_and_transformations():
    fit = regress("HG ~ log(EH) + I(PI**2) + log(EH):PI")
    a, b, c, d = fit.coef

    def chance(eh, pi):
        return special.expit(a + b * np.log(eh) + c * pi**2 + d * np.log(eh) * pi)

    p = chance(DATA.EH, DATA.PI)
    slopes = [(b + d * DATA.PI) / DATA.EH, 2 * c * DATA.PI + d * np.log(DATA.EH)]
    expected = [np.mean(p * (1 - p) * slope) for slope in slopes]
    np.testing.assert_allclose(fit.effect("marginal", ["EH", "PI"]).estimate, expected, 1e-7)
    shifted = fit.effect("difference", "PI").estimate
    assert shifted == pytest.approx(np.mean(chance(DATA.EH, DATA.PI + 1) - p))
    average = fit.effect("prediction", others="average").estimate
    assert average == pytest.approx(chance(DATA.EH.mean(), DATA.PI.mean()))
    risk = fit.effect("risk_ratio", {"EH": (1, 2)}, at={"PI": [10, 20]})
    assert risk.names == ["EH: 2 vs 1 at PI=10", "EH: 2 vs 1 at PI=20"]
    np.testing.assert_allclose(risk.estimate, [chance(2, pi) / chance(1, pi) for pi in (10, 20)])
    low, high = (chance(eh, DATA.PI).mean() for eh in (1, 2))
    odds = fit.effect("odds_ratio", {"EH": (1, 2)}).estimate
    assert odds == pytest.approx(high / (1 - high) / (low / (1 - low)))


def test_conditional_ratios_and_predictions_keep_their_usual_intervals():
    fit = regress(LOGIT)
    odds = fit.effect("odds_ratio", others="average")
    assert odds.names == ["PI + 1", "EH + 1", "old: True vs False"]
    np.testing.assert_allclose(odds.confint(), np.exp(fit.confint()[1:]))
    found, cases = fit.effect("prediction", at=DATA[:3]).to_frame(), fit.predict(DATA[:3])
    np.testing.assert_allclose(found, cases)


def test_a_corrected_odds_ratio_may_leave_its_range():
    fit = regress("HG ~ NV + PI + EH", method="mean")
    with pytest.warns(ab.AutobiasWarning, match="'NV: 1 vs 0' outside the range"):
        odds = fit.effect("odds_ratio", others="average", method="corrected")
    np.testing.assert_allclose(odds.estimate, (np.exp(fit.coef) * (1 - np.diag(fit.cov) / 2))[1:])


@pytest.mark.slow
def test_a_median_odds_ratio_is_brglm2s_even_under_separation():
    with pytest.warns(ab.AutobiasWarning, match="infinite"):
        fit = regress("HG ~ NV + PI + EH")
    odds = fit.effect("odds_ratio", "NV", others="average", method="median")
    assert np.log(odds.estimate) == pytest.approx(3.869206636, abs=1e-5)
    with pytest.raises(ab.AutobiasError, match="infinite"):
        fit.effect("odds_ratio", "NV")


@pytest.mark.slow
def test_weighted_effects_on_categories():
    wine = ab.datasets.wine()
    formula = "bitterness ~ temperature + contact"
    fit = ab.regress(formula, wine, families.Cumulative(), method="ml", weights=wine["count"])
    found = fit.effect("difference", "temperature")
    assert found.names[0] == "temperature: warm vs cold [1]"
    warm, cold = (
        fit.predict(wine.assign(temperature=level)).estimate.to_numpy().reshape(20, 5)
        for level in ("warm", "cold")
    )
    np.testing.assert_allclose(
        found.estimate, np.average(warm - cold, 0, wine["count"]), atol=1e-12
    )


def test_the_turnout_model_splits_its_bias_as_the_coefficients_imply():
    model, truth, x, effect = turnout.design(100, 3)
    split = ab.bias_split(model, truth, x, tau=effect)
    moved = {"beta": truth["beta"] + 1e-4 * np.asarray(ab.bias(model, truth, x))}
    np.testing.assert_allclose(
        split.coefficient, (effect(moved) - split.value.to_numpy()) / 1e-4, 1e-3
    )
    assert (split.value < 0).all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("odds",), {}, "Unknown kind of effect"),
        (("marginal", "NV"), {}, "Unknown variable of the formula 'NV'"),
        (("prediction",), {"at": {"old": "yes"}}, "new level"),
        (("prediction",), {"at": {"PI": np.nan}}, "missing"),
        (("prediction",), {"at": pd.DataFrame({"a": [1]})}, "none of the formula's"),
        (("prediction",), {"at": "mean"}, 'others="average"'),
        (("prediction",), {"at": {"PI": range(3000)}}, "from 1 to 2,000"),
        (("difference", {"PI": [1, 2, 3]}), {}, "two values"),
        (("difference", "old"), {"at": {"old": True}}, "both changed and set"),
    ],
)
def test_bad_requests(arguments, options, message):
    with pytest.raises(ab.AutobiasError, match=message):
        regress(LOGIT).effect(*arguments, **options)


def test_a_jump_in_the_formula_has_no_slope():
    with pytest.raises(ab.AutobiasError, match="not differentiable in 'PI'"):
        regress("HG ~ PI + EH + I(PI > 16)").effect("marginal", "PI")


def test_effects_do_not_depend_on_how_trials_are_grouped():
    grouped = DATA.groupby(["NV", "old"]).HG.agg(["mean", "size"]).reset_index()
    fit = ab.regress("mean ~ NV + old", grouped, families.Binomial(), weights="size")
    each = regress("HG ~ NV + old", method="mean")
    for others in ("observed", "average"):
        found, expected = (one.effect("difference", others=others) for one in (fit, each))
        np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("I(arm == 2)", ["arm: 2 vs 1"]),
        ("I(PI > 16)", ["PI: 17 vs 0"]),
        ("C(2 * arm)", ["arm: 2 vs 1", "arm: 5 vs 1"]),
    ],
)
def test_a_number_within_indicators_moves_between_observed_values(term, names):
    data = DATA.assign(arm=np.resize([1, 2, 5], 79))
    fit = ab.regress(f"EH ~ {term}", data, families.Gaussian())
    for kind in "difference", "marginal":
        found = fit.effect(kind)
        assert found.names == names
        np.testing.assert_allclose(found.coef, fit.coef[1:-1])


def test_one_variable_s_trouble_leaves_the_rest_of_the_table():
    fit = regress("HG ~ PI + log(3.7 - EH)")
    with pytest.warns(ab.AutobiasWarning, match="'EH . 1': NaN"):
        table = fit.effect("odds_ratio", others="observed").to_frame()
    np.testing.assert_allclose(table[:1], fit.effect("odds_ratio", "PI").to_frame())
    assert table.iloc[1].isna().all()


def test_weibull_times_have_time_and_hazard_ratios():
    formula = "Surv(time, status) ~ maintained"
    fit = ab.regress(formula, ab.datasets.aml(), families.Weibull(), method="ml")
    found = [fit.effect(kind).coef[0] for kind in ("time_ratio", "hazard_ratio")]
    np.testing.assert_allclose(np.log(found), [fit.coef[1], -fit.coef[1] / fit.coef[2]])
    with pytest.raises(ab.AutobiasError, match="Use 'time_ratio', 'hazard_ratio'"):
        fit.effect("rate_ratio")
