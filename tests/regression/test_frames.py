"""Frames as people have them give the clean result, or a message that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import autobias as ab
from autobias import families

FORMULA = "HG ~ NV + PI + EH"
# brglm2's estimates. Every fit here has their shape, so one compilation serves.
CLEAN = [3.774559714, 2.929273353, -0.03475175987, -2.604163925]
DATA = ab.datasets.endometrial()
YES_NO = {0: "no", 1: "yes"}


def regress(data, formula=FORMULA, family=families.Binomial, **options):
    return ab.regress(formula, data, family, **options)


def assert_clean(fit):
    np.testing.assert_allclose(fit.coef, CLEAN, atol=1e-6)


def labelled(column, categories=None):
    labels = DATA[column].map(YES_NO)
    return labels if categories is None else pd.Categorical(labels, categories)


FRAMES = {
    "booleans": DATA.astype({"HG": bool, "NV": bool}),
    "nullable": DATA.astype({"HG": "boolean", "NV": "Int8", "PI": "UInt64", "EH": "Float64"}),
    "objects": DATA.astype(object),
    "strings": DATA.assign(HG=labelled("HG"), NV=labelled("NV").astype("string")),
    "unused levels": DATA.assign(
        HG=labelled("HG", ["?", "no", "yes"]), NV=labelled("NV", ["lost", "no", "maybe", "yes"])
    ),
    "signs": DATA.assign(NV=DATA.NV.map({0: "+", 1: "-"})),
    "categorical numbers": DATA.astype({"HG": "category", "NV": "category"}),
    "shuffled": DATA.sample(frac=1, random_state=0),
    "repeated index": DATA.set_axis(np.arange(79) % 3),
    "two-level index": DATA.set_index([DATA.NV.rename("a"), DATA.PI.rename("b")]),
    "junk elsewhere": DATA.assign(note=None, when=pd.Timestamp(0), log="1,5", C=1),
    "dict": DATA.to_dict("list"),
    "polars": pl.DataFrame(DATA.to_dict("list")),
    "polars kinds": pl.DataFrame(DATA.assign(NV=labelled("NV")).to_dict("list"))
    .cast({"HG": pl.Boolean, "NV": pl.Enum(["lost", "no", "yes"]), "PI": pl.Decimal(8, 2)})
    .lazy(),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames_give_the_clean_result(name):
    assert_clean(regress(FRAMES[name]))


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("yield ~ `new vessels` + I(Sepal.Length) + épaisseur", None),
        ("yield ~ .", ["Intercept", "new vessels", "Sepal.Length", "épaisseur"]),
        ("I(yield > 0) ~ C(Q('new vessels')) + Sepal.Length.abs() + log(exp(épaisseur))", None),
    ],
)
def test_awkward_names(formula, names):
    fit = regress(
        DATA.set_axis(["new vessels", "Sepal.Length", "épaisseur", "yield"], axis=1), formula
    )
    assert_clean(fit)
    assert "new vessels" in fit.names[1] and fit.names == (names or fit.names)


@given(st.text(st.characters(exclude_characters="`", exclude_categories=["Cs"]), min_size=1))
def test_any_name_works_in_backticks(name):
    fit = regress(DATA.rename(columns={"PI": f"{name}'"}), f"HG ~ NV + `{name}'` + EH")
    assert_clean(fit)
    assert fit.names[2] == f"{name}'"


def test_formula_sees_the_callers_functions_but_not_their_data():
    def halve(values):
        return values / 2

    factor_, age = 2, np.arange(79)  # noqa: F841
    assert_clean(ab.regress("HG ~ NV + I(factor_ * halve(PI)) + EH", DATA, families.Binomial()))
    for term in ("age", "log(age)", "factor_"):
        with pytest.raises(ab.AutobiasError, match="no column"):
            ab.regress(f"HG ~ {term}", DATA, families.Binomial())


def test_constant_and_aliased_columns_are_named_and_left_out():
    data = DATA.assign(one=7.0, twice=2 * DATA.PI - DATA.NV, site="a")
    with pytest.warns(ab.AutobiasWarning, match="one, twice, site"):
        fit = regress(data, "HG ~ one + NV + PI + twice + site + EH")
    assert_clean(fit)
    assert fit.aliased == ["one", "twice", "site"] and "twice" in fit.summary()
    np.testing.assert_allclose(fit.predict(data).estimate, fit.fitted)
    with pytest.warns(ab.AutobiasWarning, match="do not determine"):
        assert fit.predict(data.assign(twice=0.5)).estimate.isna().all()


@pytest.mark.parametrize("library", [pd, pl])
def test_missing_rows_are_dropped_and_counted(library):
    columns = DATA.assign(NV=labelled("NV")).to_dict("list")
    extra = {
        "NV": [None, "rare", "no"],
        "PI": [1, None, 2],
        "EH": [1.0, 1.0, np.nan],
        "HG": [0] * 3,
    }
    with pytest.warns(ab.AutobiasWarning, match="Dropped 3 of 82 rows"):
        fit = regress(library.DataFrame({name: extra[name] + columns[name] for name in columns}))
    assert_clean(fit)
    assert fit.dropped == 3 and "Dropped 3" in fit.summary() and fit.fitted.index[0] == 3


def test_zero_weights_hide_their_rows_and_levels():
    ghosts = pd.DataFrame({"NV": ["absent", "no"], "PI": [1, np.nan], "EH": 1.0, "HG": 7, "w": 0})
    data = pd.concat([ghosts, DATA.assign(NV=labelled("NV"), w=1)])
    fit = regress(data, weights="w")
    assert_clean(fit)
    assert fit.names[1] == "NV[T.yes]" and fit.n == 79


def test_weights_are_frequencies_and_follow_the_index():
    weights = pd.Series(np.r_[np.zeros(20), np.full(20, 2), np.ones(39)])
    weighted = regress(DATA, weights=weights.sample(frac=1, random_state=1))
    repeated = regress(DATA.loc[DATA.index.repeat(weights.astype(int))])
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-7)
    np.testing.assert_allclose(weighted.cov, repeated.cov, atol=1e-7)


def spoiled(column, value, base=None):
    values = list(DATA[column] if base is None else base)
    return DATA.assign(**{column: [value, *values[1:]]})


TEXT = DATA.EH.astype(str)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoiled("EH", "1,5", TEXT), r"'EH' holds numbers stored as text, such as '1,5' in row 0"),
        (spoiled("EH", " 12 ", TEXT), "'EH' holds numbers stored as text"),
        (spoiled("EH", "n/a"), "'EH' holds numbers stored as text, such as 'n/a'"),
        (DATA.assign(EH=TEXT + "%"), "'EH' holds numbers stored as text"),
        (spoiled("NV", " ", labelled("NV")), "'NV' holds ' ' in row 0 .* missing"),
        (spoiled("NV", "No", labelled("NV")), "'NV' has levels that differ only by case"),
        (spoiled("HG", "no\xa0", labelled("HG")), "'HG' has levels that differ only by case"),
        (spoiled("HG", "maybe", labelled("HG")), "'HG' has 3 labels"),
        (DATA.assign(HG=DATA.HG + 1), "'HG' is outside 0 to 1.*success="),
        (spoiled("HG", 0.5), "'HG' is a proportion in row 0"),
        (spoiled("PI", np.inf), "'PI' is infinite or undefined in row 0"),
        (DATA.assign(PI=pd.Timestamp(0)), "'PI' holds datetime"),
        (DATA.assign(PI=None), "No row is left.*'PI'"),
        (DATA.rename(columns={"PI": "pi "}), "no column 'PI'. Did you mean 'pi '"),
        (pd.concat([DATA, DATA.PI], axis=1), "several columns named 'PI'"),
        (spoiled("NV", "no.", labelled("NV")), "'NV' has levels that differ only by"),
        (pd.DataFrame({"NV;PI;EH;HG": ["0;13;1,64;0"]}), "right separator"),
        (DATA[:0], "no rows"),
        (DATA.to_numpy(), "must be a pandas or polars"),
    ],
)
def test_misleading_columns_are_refused(data, message):
    with pytest.raises(ab.AutobiasError, match=message):
        regress(data)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("HG ~ NV + log(EHH)", families.Binomial(), "no column 'EHH'. Did you mean 'EH'"),
        ("hg ~ NV", families.Binomial(), "no column 'hg'. Did you mean 'HG'"),
        ("HG ~ log(PI)", families.Binomial(), r"'log\(PI\)' is infinite or undefined in row"),
        ("HG ~ I(EH^2)", families.Binomial(), r"powers with \*\*"),
        ("HG ~ EH + (1 | NV) + (1 | PI)", families.Binomial(), "Crossed or nested"),
        ("HG ~ EH | NV", families.Binomial(), "takes at most 1"),
        ("HG ~ HG + EH", families.Binomial(), "both sides"),
        ("HG ~ C(EH) * C(PI) * C(NV)", families.Binomial(), "past the limit"),
        ("~ EH", families.Binomial(), "must be text such as"),
        ("HG ~ EH", "binomial", "must come from autobias.families"),
        ("PI ~ EH", families.Binomial(trials="NV"), "'PI' exceeds the trials"),
        ("HG ~ EH", families.Beta(), "'HG' is exactly 0 or 1"),
        ("HG ~ EH", families.BetaBinomial(), "more than one trial"),
        ("I(PI - 1) ~ EH", families.Poisson(), "is negative in row"),
        ("EH ~ PI", families.NegativeBinomial(), "'EH' is fractional"),
        ("PI ~ EH", families.ZeroTruncated(), "'PI' is zero"),
        ("PI ~ EH", families.Gamma(), "'PI' is zero or negative"),
        ("EH ~ PI", families.Tobit(1.0), "'EH' is beyond its limits"),
        ("Surv(EH, NV + 1) ~ PI", families.Weibull(), "is not 0 or 1"),
        ("word ~ PI", families.Cumulative(), "'word' has labels with no stated order"),
        ("C(word) ~ PI", families.AdjacentCategory(), "no stated order"),
        ("word ~ PI", families.Cumulative(order=["no", "ja"]), "'word' is not in order="),
        ("word ~ PI", families.Poisson(), "'word' must hold real numbers"),
    ],
)
def test_formulas_and_responses_that_do_not_suit(formula, family, message):
    with pytest.raises(ab.AutobiasError, match=message):
        regress(DATA.assign(word=labelled("HG")), formula, family)


def test_success_is_stated_and_can_be_chosen():
    fit = regress(DATA.assign(HG=2 - DATA.HG), family=families.Binomial(success=1))
    assert_clean(fit)
    assert "Success: HG = 1" in fit.summary()


def test_prediction_reads_new_rows_as_the_fit_did():
    fit = regress(DATA.assign(NV=labelled("NV")), "HG ~ NV + center(PI) + EH")
    new = pd.DataFrame({"NV": ["yes", None], "PI": 10, "EH": 1.5}, index=["a", "b"])
    with pytest.warns(ab.AutobiasWarning, match="1 of 2 predictions are NaN"):
        found = fit.predict(new, "link")
    assert found.estimate["a"] == pytest.approx(np.dot(CLEAN, [1, 1, 10, 1.5]))
    assert found.loc["b"].isna().all()
    with pytest.raises(ab.AutobiasError, match=r"'NV' has a new level in row 0 .*'Yes'"):
        fit.predict({"NV": "Yes", "PI": 10, "EH": 1.5})
    with pytest.raises(ab.AutobiasError, match="no column 'EH'"):
        fit.predict({"NV": "yes", "PI": 10})
    with pytest.raises(ab.AutobiasError, match="'PI' must hold real numbers"):
        fit.predict({"NV": "yes", "PI": "10", "EH": 1.5})


def test_a_term_that_depends_on_other_rows_cannot_predict():
    with pytest.raises(ab.AutobiasError, match="depends on other rows"):
        regress(DATA, "HG ~ NV + I(PI.rank()) + EH").predict(DATA[:5])


def test_names_stay_text_in_html():
    fit = regress(DATA.rename(columns={"PI": "<b>"}), "HG ~ NV + `<b>` + EH")
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;" in fit._repr_html_()


@pytest.mark.parametrize("name", ab.datasets.__all__)
def test_data_sets_carry_their_credit(name):
    data = getattr(ab.datasets, name)()
    assert "(" in data.attrs["credit"] and len(data) > 10 and data.notna().all(axis=None)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("is_huge", [False, True])
def test_a_fit_is_safe_from_arrays_whose_memory_its_frame_shares(library, is_huge, monkeypatch):
    if is_huge:
        monkeypatch.setattr("autobias.regression.frames._MOST_COPIED", 0)
    module = pytest.importorskip(library)
    x, y = np.random.default_rng(0).normal(size=(2, 20))
    line = np.polyfit(x, y, 1)[::-1]
    options = {"copy": False} if library == "pandas" else {}
    frame = (getattr(module, "DataFrame", None) or module.table)({"x": x, "y": y}, **options)
    fit = ab.regress("y ~ x", frame, ab.families.Gaussian())
    x *= 3
    y += 1
    np.testing.assert_allclose(fit.update(method="ml").coef[:2], line)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("change", [np.ndarray.sort, lambda z: np.negative(z, out=z)])
def test_a_huge_frames_other_columns_serve_until_they_change(library, change, monkeypatch):
    monkeypatch.setattr("autobias.regression.frames._MOST_COPIED", 0)
    module = pytest.importorskip(library)
    x, z, w, y = np.random.default_rng(0).normal(size=(4, 20))
    plane = np.linalg.lstsq(np.c_[np.ones(20), x, z], y)[0]
    options = {"copy": False} if library == "pandas" else {}
    columns = {"x": x, "z": z, "w": w, "y": y, "g": list("abcd") * 5, "lists": [[1]] * 20}
    frame = (getattr(module, "DataFrame", None) or module.table)(columns, **options)
    fit = ab.regress("y ~ x", frame, ab.families.Gaussian())
    wider = fit.update(". ~ . + z")
    change(z)
    np.testing.assert_allclose(wider.update(method="ml").coef[:3], plane)
    for old in fit, fit.update(". ~ . + w + g"):
        with pytest.raises(ab.AutobiasError, match=r"'z' has been changed in place.*data="):
            old.update(". ~ . + z")


@pytest.mark.parametrize("kind", [object, "category", "string[python]", "string[pyarrow]", "Int64"])
def test_an_assignment_to_a_huge_frame_never_reaches_a_fit(kind, monkeypatch):
    monkeypatch.setattr("autobias.regression.frames._MOST_COPIED", 0)
    g = pd.Series([1, 2] * 3 if kind == "Int64" else list("ab") * 3, dtype=kind)
    frame = pd.DataFrame({"y": [1.0, 2, 3, 5, 2, 8], "g": g, "t": pd.date_range("2020", periods=6)})
    fit = ab.regress("y ~ 1", frame, ab.families.Gaussian())
    assert fit.update(". ~ g").coef[1] == pytest.approx(3)
    frame["g"].array[0] = g[1]
    try:
        assert fit.update(". ~ g").coef[1] == pytest.approx(3)
    except ab.AutobiasError as error:
        assert "changed in place" in str(error)


def test_the_keys_of_an_aggregated_frame_go_by_their_first_level():
    x, y = np.random.default_rng(0).normal(size=(2, 20))
    frame = pd.DataFrame({"x": x, "y": y, "w": 1.0}).groupby(["x", "y"]).agg(["sum", "mean"])
    fit = ab.regress("y ~ x", frame.reset_index(), ab.families.Gaussian())
    np.testing.assert_allclose(fit.coef[:2], np.polyfit(x, y, 1)[::-1])
