"""What a regression gives when it is told nothing more, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import autobias as ab

F = ab.families
RNG = np.random.default_rng(0)
UNIT = np.arange(900) // 3
PANEL = pd.DataFrame({"unit": UNIT, "x": RNG.normal(size=900), "a": RNG.choice(list("pq"), 900)})
PANEL["count"] = RNG.poisson(np.exp(PANEL.x / 2 + RNG.normal(size=300)[UNIT] - 1.5))
PANEL["y"] = PANEL.x + RNG.normal(size=300)[UNIT] + RNG.normal(size=900)


@pytest.mark.parametrize("method", ["mean", "median", "ml"])
def test_the_mean_over_absorbed_units_is_that_of_the_counts(method):
    fit = ab.regress("count ~ x", PANEL, F.Poisson(), absorb="unit", method=method)
    mean = fit.effect("prediction")
    assert_allclose(mean.coef, PANEL["count"].mean(), 1e-3)
    assert_allclose(mean.confint().prod() ** 0.5, mean.coef)
    assert_allclose(fit.effect("marginal", "x").coef, fit.coef * mean.coef, 1e-2)
    assert_allclose(fit.effect("rate_ratio", "x").coef, np.exp(fit.coef))
    if method != "ml":
        with pytest.raises(ab.AutobiasError, match="that of the plug-in"):
            mean.confint(method="profile")


@pytest.mark.parametrize("method", ["mean", "median"])
def test_a_corrected_ratio_is_the_one_with_dummies(method):
    few = PANEL[:24].assign(event=PANEL.y > 0)
    fit = ab.regress("event ~ x", few, F.Binomial(), absorb="unit", method=method)
    found = fit.effect("risk_ratio", "x")
    assert found.method == "corrected"
    dummies = ab.quantity(fit._with_dummies._dense, found.tau, "corrected")
    assert_allclose(found.coef, dummies.coef, 1e-6)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("x %in% a", lambda x, q: [x * q, x * ~q]),
        ("a + x %in% a", lambda x, q: [q, x * q, x * ~q]),
        ("(x > 0) * (a == 'q')", lambda x, q: [x > 0, q, (x > 0) & q]),
        (
            "((x > 0) & (a != 'p')) + np.where((x > 1), x, 0)",
            lambda x, q: [(x > 0) & q, x * (x > 1)],
        ),
    ],
)
def test_nesting_and_conditions_mean_what_they_do_in_r(terms, columns):
    design = np.column_stack([np.ones(900), *columns(PANEL.x, PANEL.a == "q")])
    fit = ab.regress(f"y ~ {terms}", PANEL, F.Gaussian())
    assert_allclose(fit.fitted, design @ np.linalg.lstsq(design, PANEL.y)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [("ifelse(x > 0, x, 0)", "np.where"), ("np.log(exp(x), 2)", r"log\(x, base\)")],
)
def test_functions_of_r_are_refused_with_their_counterparts(term, remedy):
    with pytest.raises(ab.AutobiasError, match=remedy):
        ab.regress(f"y ~ {term}", PANEL, F.Gaussian())


def test_a_row_without_weight_is_fitted_only_if_the_others_determine_it():
    data = PANEL.assign(dose=1.0 * (UNIT == 0), w=1 * (UNIT > 1))
    with pytest.warns(ab.AutobiasWarning, match="dose"):
        fit = ab.regress("y ~ x + dose", data, F.Gaussian(), weights="w")
    expected = np.where(UNIT == 0, np.nan, fit.coef[0] + fit.coef[1] * PANEL.x)
    for values in (lambda: fit.fitted), (lambda: fit.predict().estimate):
        with pytest.warns(ab.AutobiasWarning, match="do not determine"):
            assert_allclose(values(), expected)


def test_the_data_of_a_fit_cannot_be_written_to(tmp_path):
    made = ab.regress("y ~ x", PANEL, F.Gaussian(), weights=1 + UNIT % 2)
    made.save(tmp_path / "fit")
    for fit in made, ab.load(tmp_path / "fit"):
        for array in fit.x["beta"], fit.y, fit.weights:
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_clusters_stay_with_a_fit():
    fit = ab.regress("y ~ x", PANEL, F.Gaussian(), method="ml")
    clustered = fit.robust(clusters="unit")
    assert_allclose(clustered.robust("HC0").cov, fit.covariance("sandwich", clusters="unit"))
    by_method = fit.update(method=ab.estimators.Empirical(clusters="unit"))
    assert_allclose(by_method.update(method="ml").cov, clustered.cov, 1e-6)


def test_a_logarithm_takes_a_base():
    fit = ab.regress("y ~ log(exp(x), 2)", PANEL, F.Gaussian())
    assert_allclose(fit.coef[:2], np.polyfit(PANEL.x / np.log(2), PANEL.y, 1)[::-1])


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I((end - start).dt.days)", lambda d: d.days),
        ("I((end - start.min()).dt.days)", lambda d: d.days + d.since),
        ("I(end > '2021-01-20')", lambda d: (d.days + d.since > 19).mask(d.days.isna()) * 1.0),
    ],
)
def test_a_term_computes_with_dates(term, by_hand, tmp_path):
    def dated(since, days):
        start = pd.Timestamp("2021-01-01") + pd.to_timedelta(since, "D")
        end = start + pd.to_timedelta(days, "D")
        return pd.DataFrame({"since": since, "days": days, "start": start, "end": end})

    rng = np.random.default_rng(0)
    data = dated(np.arange(20), np.r_[rng.integers(30, size=19), np.nan])
    data["y"] = rng.normal(size=20)
    line = np.polyfit(by_hand(data)[:19].astype(float), data.y[:19], 1)
    fit = ab.regress(f"y ~ {term}", data, F.Gaussian())
    fit.save(tmp_path / "fit")
    new = dated([3, 400], [2, 50])
    for each in fit, ab.load(tmp_path / "fit"):
        assert_allclose(each.predict(new).estimate, np.polyval(line, by_hand(new).astype(float)))
    with pytest.raises(ab.AutobiasError, match="durations"):
        ab.regress("y ~ I(end - start)", data, F.Gaussian())


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
def test_without_inflation_predictions_are_poissons():
    y = np.array([1, 2, 1, 0, 2, 1, 3, 2, 2, 4, 3, 2])
    fit = ab.regress("y ~ x", {"y": y, "x": np.arange(12) // 6}, F.ZeroInflated(), method="ml")
    assert len(fit.infinite) == 1
    found = fit.predict({"x": [0, 1]})
    means = y.reshape(2, 6).mean(1)
    assert_allclose([found.estimate, found.se], [means, (means / 6) ** 0.5], 1e-6)


def test_a_study_of_many_dummies_has_the_fits_errors():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=40), "x": rng.normal(size=40), "id": np.arange(40) // 2}
    fit = ab.regress("y ~ x + C(id)", data, F.Gaussian())
    study = ab.study(fit, replicates=4, key=0)
    variances, errors = study.estimates["mean"][:, -1], study.se["mean"][:, -1]
    # The residual variance is a multiple of χ² on 40 − 21 degrees of freedom.
    assert_allclose(errors, variances * (2 / 19) ** 0.5, 1e-5)
    assert_allclose(fit.se["dispersion"], fit.params["dispersion"] * (2 / 19) ** 0.5, 1e-5)


STORED = pd.DataFrame(
    {
        "y": PANEL.y[:60],
        "dose": np.resize([0.1, 0.2, 0.3, 0.7], 60).astype("f4"),
        "p": (np.arange(60) % 3 / 3).astype("f4"),
        "wide": np.resize([0.1, 0.2, 0.3, 0.7], 60),
    }
)
CUT = np.float32(0.3)
EDGES = STORED.dose.quantile([0, 0.4, 1]).to_numpy()


def excess(dose):
    return np.where(dose >= CUT, 1.0, 0.0)


@pytest.mark.parametrize(
    "term",
    [
        *("dose >= CUT", "dose >= float(CUT)", "dose - CUT >= 0", "dose.isin([CUT])"),
        *("dose.between(CUT, 1)", "dose > 0.1", "p > 1/3", "p == 1/3", "p - 1/3 > 0", "p * 3 > 1"),
        *("excess(dose)", "dose.where(y > 0, 0) >= CUT", "np.digitize(dose, [CUT])"),
        *("pd.cut(dose, EDGES, include_lowest=True)", "pd.cut(dose, EDGES + [-1e-9, 0, 0])"),
        *("wide > 0.3 - 1e-9", "dose.apply(lambda d: d >= CUT)"),
    ],
)
def test_single_precision_compares_as_in_pandas(term):
    by_pandas = pd.Series(eval(term, globals() | dict(STORED.items())))
    assert by_pandas.nunique(dropna=False) == 2
    fit = ab.regress(f"y ~ I({term})", STORED, F.Gaussian())
    assert_allclose(fit.fitted, STORED.y.groupby(by_pandas, observed=True).transform("mean"))


def test_a_saved_fit_still_compares_in_single_precision(tmp_path):
    ab.regress("y ~ I(p > 1/3)", STORED, F.Gaussian()).save(tmp_path / "fit")
    fit = ab.load(tmp_path / "fit")
    means = STORED.y.groupby(STORED.p > 1 / 3).transform("mean")
    assert_allclose(fit.predict(STORED).estimate, means)
    assert_allclose(fit.update(method="ml").fitted, means)


def test_the_mean_over_many_small_levels_is_that_of_the_counts():
    few = PANEL[:90]
    fit = ab.regress("count ~ x + C(unit)", few, F.Poisson())
    with pytest.warns(ab.AutobiasWarning):
        robust = fit.robust("HC0", "unit").effect("prediction")
    assert_allclose(np.r_[fit.effect("prediction").coef, robust.coef], few["count"].mean(), 1e-2)
    assert_allclose(fit.effect("rate_ratio", "x").coef, np.exp(fit.coef[1]))
    own = fit.effect("prediction", at={"unit": 0, "x": 0})
    assert_allclose(own.coef, np.exp(fit.coef[0]))


@pytest.mark.parametrize("role", ["columns", "responses"])
def test_a_scan_with_many_small_levels_has_the_error_given_their_totals(role):
    counts = np.random.default_rng(0).poisson(1.0, (30, 2))
    data = pd.DataFrame({"c": counts.ravel(), "x": np.arange(60) % 2, "id": np.arange(60) // 2})
    formula, name = ("c ~ C(id)", "x") if role == "columns" else ("c ~ x + C(id)", "c")
    found = ab.scan(formula, data.drop(columns=name), F.Poisson(), **{role: data[[name]]})
    share = 1 / (1 + np.exp(-found.to_frame().estimate))
    assert_allclose(found.to_frame().se, (counts.sum() * share * (1 - share)) ** -0.5, 1e-2)


@pytest.mark.parametrize("term", ["cl", "half:rest"])
def test_an_update_keeps_the_clusters_of_a_random_term_that_it_drops(term):
    data = PANEL[:72].assign(cl=PANEL.unit // 2, half=PANEL.unit // 12, rest=PANEL.unit // 2 % 6)
    data["y"] += 2 * np.cos(data.cl)
    fit = ab.regress(f"y ~ x + (1 | {term})", data, F.Gaussian()).robust("HC0").update("y ~ x")
    x = np.c_[np.ones(72), data.x]
    moves = (np.linalg.pinv(x) * fit.residuals().to_numpy()).reshape(2, 12, 6).sum(2)
    assert_allclose(fit.se["beta"], np.linalg.norm(moves, axis=1), 1e-6)


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_a_sampled_fit_of_many_pairs_has_the_error_of_their_differences(method):
    data = PANEL[:60].assign(id=np.arange(60) // 2, w=1.0 + np.arange(60) // 2 % 3)
    weights = ab.weights.sampling("w")
    fit = ab.regress("y ~ x + C(id)", data, F.Gaussian(), weights=weights, method=method)
    dx, dy = (np.diff(data[name])[::2] for name in "xy")
    w = data.w.to_numpy()[::2]
    se = np.linalg.norm(w * dx * (dy - fit.coef[1] * dx)) / (w @ dx**2)
    assert_allclose(fit.se["beta"][1], se, 1e-2)
    assert_allclose(fit.robust().se["beta"][1], se * (30 / 29) ** 0.5, 1e-2)


def test_shares_with_many_small_levels_have_the_errors_of_absorbed_ones():
    data = PANEL[:60].assign(id=np.arange(60) // 2, share=1 / (1 + np.exp(-PANEL.y / 2)))
    dummies = ab.regress("share ~ x + C(id)", data, F.Binomial(), method="ml")
    absorbed = ab.regress("share ~ x", data, F.Binomial(), method="ml", absorb="id")
    assert_allclose(dummies.se["beta"][1], absorbed.se["beta"][0], 1e-6)
