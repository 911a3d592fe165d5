"""Absorbed effects against brglm2, closed forms, and the same model with a column for each unit."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import autobias as ab
from autobias import families
from autobias.estimation.estimators import base
from tests.marks import slow_except
from tests.models.grouped import PANEL, PEERS, measured, values


def binary(link="probit", data=PANEL, **options):
    return ab.regress("y ~ x1 + x2", data, families.Binomial(link), absorb="unit", **options)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["logit-mean", "logit-median", "probit-mean"])
def test_slopes_and_effects_are_those_of_brglm2(name):
    link, method = name.split("-")
    fit, peer = binary(link, method=method), PEERS[f"panel-{name}"]
    effects = fit.unit_effects()
    assert fit.names == ["x1", "x2"]
    assert_allclose([*fit.coef, *effects["estimate"]], values(peer["estimate"]), atol=1e-6)
    assert_allclose(np.diag(fit.covariance("expected")) ** 0.5, values(peer["se"])[:2], 1e-6)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ml_counts_the_units_whose_responses_are_all_alike(link):
    fit, peer = binary(link, method="ml"), PEERS[f"panel-{link}-ml"]
    assert_allclose([fit.coef, fit.se["beta"]], [values(peer[k]) for k in ("estimate", "se")], 1e-6)
    assert "13 of 40 units" in str(fit.summary())
    effects = fit.unit_effects()["estimate"]
    assert ((effects == -np.inf).sum(), (effects == np.inf).sum()) == (10, 3)


@pytest.mark.parametrize(
    ("formula", "method", "divisor"),
    [
        ("z ~ 1", "ml", 160),
        ("z ~ 1", "correction", 128),
        ("z ~ 1", "mean", 120),
        ("z ~ 1", "median", 120 - 2 / 3),
        ("z ~ 1 | 1", "mean", 119),
    ],
)
def test_neyman_and_scotts_variance(formula, method, divisor):
    fit = ab.regress(formula, PANEL, families.Gaussian(), absorb="unit", method=method)
    squares = ((PANEL.z - PANEL.groupby("unit").z.transform("mean")) ** 2).sum()
    assert_allclose(np.exp(fit.coef) if "|" in formula else fit.coef, squares / divisor, 1e-7)


FAMILIES = {
    "count ~ x + C(period)": families.Poisson(),
    "ill ~ x + offset(off)": families.Binomial("cloglog"),
    "size ~ x": families.Gamma("log"),
    "share ~ x | x": families.Beta(),
}


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["mean", "median"]))
@pytest.mark.parametrize("formula", slow_except(FAMILIES, "count ~ x + C(period)"))
def test_absorbing_equals_a_column_for_each_unit(formula, seed, method):
    random = np.random.default_rng(seed)
    unit = random.permutation(np.repeat(list("abcdef"), random.integers(8, 14, 6)))
    n = len(unit)
    columns = {"x": random.normal(size=n), "off": random.random(n), "period": np.arange(n) % 3}
    columns |= {"count": random.poisson(2, n), "ill": random.random(n) < 0.5}
    columns |= {"size": random.gamma(4, size=n), "share": random.beta(5, 4, n)}
    data = pd.DataFrame(columns | {"unit": unit})
    options = {"method": method, "weights": random.integers(1, 3, n)}
    fit = ab.regress(formula, data, FAMILIES[formula], absorb="unit", **options)
    dense = ab.regress(formula.replace("~", "~ 0 + unit +"), data, FAMILIES[formula], **options)
    theirs, ours = dense.to_frame(), pd.concat([fit.unit_effects(), fit.to_frame()])
    assert_allclose(ours["estimate"], theirs["estimate"], 1e-5, 1e-6)
    assert_allclose(fit.covariance("expected"), dense.cov[6:, 6:], 1e-5, 1e-6)
    assert_allclose(fit.predict(data[:5]).estimate, dense.predict(data[:5]).estimate, 1e-5)


def test_a_profile_is_that_of_the_model_with_columns():
    dense = ab.regress("y ~ 0 + x1 + x2 + C(unit)", PANEL, families.Binomial())
    limits = dense.confint(method="profile", parameters=["x1", "x2"])
    assert_allclose(binary("logit").confint(method="profile"), limits, atol=1e-5)


@pytest.mark.parametrize("method", ["ml", "mean", "median", "correction"])
def test_units_without_events_say_nothing_of_a_rate_ratio(method):
    """Given each unit's total, its exposed events are binomial."""
    data = pd.DataFrame({"unit": np.arange(3000) // 3, "x": np.tile([0, 0, 1], 1000)})
    data["count"] = np.random.default_rng(0).poisson(0.15, 3000)
    fit = ab.regress("count ~ x", data, families.Poisson(), absorb="unit", method=method)
    variance = (1 / data.groupby("x")["count"].sum()).sum()
    assert_allclose(fit.cov, variance, 0.01)
    assert_allclose(fit.robust(clusters="unit").cov, variance, 0.15)
    if method != "correction":
        assert_allclose(np.diff(fit.confint(method="score")), 3.92 * variance**0.5, 0.01)


UNEVEN = PANEL[(PANEL.index % 3 > 0) | (PANEL.unit > 30)][1:].assign(w=lambda d: 1 + d.index % 2)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("method", ["ml", "mean", "median", "correction", "jeffreys"])
def test_a_variance_is_a_multiple_of_chi_squared_on_the_residual_df(method, weights):
    options = {"absorb": "unit", "method": method, "weights": weights}
    fit = ab.regress("z ~ x1", UNEVEN, families.Gaussian(), **options)
    assert_allclose(fit.cov[1, 1], 2 * fit.coef[1] ** 2 / fit.df_resid, 1e-6)


def test_a_sandwich_over_units_is_that_of_the_data_less_their_means():
    fit = ab.regress("z ~ x1", UNEVEN, families.Gaussian(), absorb="unit")
    z, x = (UNEVEN[c] - UNEVEN.groupby("unit")[c].transform("mean") for c in ("z", "x1"))
    residuals, n = z - fit.coef[0] * x, len(z)
    leverages = x**2 / (x @ x) + 1 / UNEVEN.groupby("unit").z.transform("size")
    moves = x * residuals / (x @ x), (residuals**2 - (1 - leverages) * fit.coef[1]) / fit.df_resid
    moves = pd.concat(moves, axis=1).groupby(UNEVEN.unit).sum()
    assert_allclose(fit.robust("HC0", "unit").cov, moves.T @ moves, 1e-5)
    factor = 40 / 39 * (n - 1) / (n - 2)
    assert_allclose(fit.robust("HC1", "unit").cov, factor * moves.T @ moves, 1e-5)
    by_rows = np.sum((x * residuals) ** 2) / (x @ x) ** 2 * n / (n - 40)
    assert_allclose(fit.update(method="unadjusted").cov[0, 0], by_rows, 1e-5)


@pytest.mark.slow
def test_a_study_s_intervals_cover_with_rare_events():
    rng = np.random.default_rng(0)
    data = {"unit": np.arange(1200) // 4, "x": rng.normal(size=1200)}
    data["count"] = rng.poisson(0.3, 1200)
    fit = ab.regress("count ~ x", data, families.Poisson(), absorb="unit")

    def source(key, theta, x):
        return jax.random.poisson(key, 0.06 * jax.numpy.exp(x["beta"] @ theta["beta"]))

    found = ab.study(fit, source=source, methods=["mean"], replicates=200, key=0)
    assert_allclose(measured(found, "mean", "coverage"), 0.95, atol=0.04)


def test_a_stored_fit_has_its_effects(tmp_path):
    fit = binary()
    fit.save(tmp_path / "panel.ab")
    for again in ab.load(tmp_path / "panel.ab"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(again.unit_effects(), fit.unit_effects())
        assert_allclose(again.confint(method="score"), fit.confint(method="score"))


@pytest.mark.slow
def test_a_study_and_a_bootstrap_find_neyman_and_scotts_bias():
    fit = ab.regress("z ~ 1", PANEL, families.Gaussian(), absorb="unit")
    found = ab.study(fit, methods=["ml", "mean"], replicates=200, key=0)
    biases = [measured(found, method, "percent_bias")[0] for method in ("ml", "mean")]
    assert_allclose(biases, [-25, 0], atol=2.5)
    ml = fit.update(method="ml")
    assert_allclose(ab.bootstrap(ml, replicates=200, key=0).bias, -ml.coef / 4, 0.1)


def test_a_column_that_is_constant_in_each_unit_is_named():
    with pytest.warns(ab.AutobiasWarning, match="sex"):
        fit = ab.regress(
            "y ~ x1 + x2 + sex",
            PANEL.assign(sex=PANEL.unit % 2),
            families.Binomial("probit"),
            absorb="unit",
        )
    assert_allclose(fit.coef, binary().coef, 1e-7)


def test_a_factor_with_too_many_levels_points_to_absorbing():
    data = pd.DataFrame({"unit": np.arange(40_000) // 2, "y": np.arange(40_000) % 2})
    with pytest.raises(ab.AutobiasError, match="absorb="):
        ab.regress("y ~ C(unit)", data, families.Binomial())


def test_predictions_for_an_infinite_effect_are_at_their_limit():
    fit = binary(method="ml")
    effects = fit.unit_effects()["estimate"]
    new = {"unit": [effects.idxmin(), effects.idxmax()], "x1": [50, -50], "x2": 0}
    assert fit.predict(new)["estimate"].tolist() == [0, 1]
    with pytest.warns(ab.AutobiasWarning, match="no robust error"):
        binary().robust().predict(new)


@pytest.mark.parametrize("term", ["C(unit)", "C(unit) - 1", "C(unit, contr.sum)"])
def test_dummies_for_many_units_use_up_residuals_too(term, tmp_path):
    fit = ab.regress(f"z ~ x1 + {term}", PANEL, families.Gaussian())
    design = np.column_stack([PANEL.x1, pd.get_dummies(PANEL.unit)]).astype(float)
    df = len(design) - design.shape[1]
    variance = np.linalg.lstsq(design, PANEL.z)[1][0] / df
    slope = variance * np.linalg.inv(design.T @ design)[0, 0]
    found = fit.to_frame().se[["x1", "dispersion"]]
    assert_allclose(found**2, [slope, 2 * variance**2 / df], rtol=1e-4)
    fit.save(tmp_path / "fit")
    loaded = ab.load(tmp_path / "fit")
    assert_allclose(loaded.cov, fit.cov)
    assert_allclose(loaded.robust().cov, fit.robust().cov, atol=1e-12)


def test_dummies_of_units_without_events_say_nothing_of_a_rate_ratio():
    """Given each unit's total, its exposed events are binomial."""
    y = np.random.default_rng(0).poisson(0.4, 60)
    data = pd.DataFrame({"y": y, "x": np.arange(60) % 2, "unit": np.arange(60) // 2})
    fit = ab.regress("y ~ x + C(unit)", data, families.Poisson()).to_frame().loc["x"]
    share = 1 / (1 + np.exp(-fit.estimate))
    assert_allclose(fit.se, (y.sum() * share * (1 - share)) ** -0.5, rtol=0.01)


@pytest.mark.slow
def test_the_bootstrap_of_an_effect_repeats_the_absorbed_fit(monkeypatch):
    monkeypatch.setattr(base, "preferred_root", None)
    data = pd.DataFrame({"x": np.arange(60) % 2, "unit": np.arange(60) // 4})
    data["y"] = np.random.default_rng(0).poisson(np.exp(data.x / 2))
    fit = ab.regress("y ~ x", data, families.Poisson(), absorb="unit")
    # The design is balanced, so the estimate is the ratio of the two totals, each plus a half.
    totals = np.random.default_rng(1).poisson(fit.fitted.groupby(data.x).sum(), (10**5, 2)) + 0.5
    limits = fit.effect("rate_ratio", "x").confint(method="percentile")
    assert_allclose(limits[0], np.quantile(totals[:, 1] / totals[:, 0], [0.025, 0.975]), rtol=0.05)
