"""Columns and formulas that could give a wrong fit give the right one, or an error."""

import logging
import math

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import autobias as ab
from autobias import families

RANDOM = np.random.default_rng(5)
DATA = pd.DataFrame({"age": RANDOM.uniform(20, 80, 48).round(1), "arm": ["a", "b", "c"] * 16})
DATA["y"] = DATA.age / 10 + RANDOM.normal(size=48)
DATA["ill"] = (DATA.y + RANDOM.logistic(size=48) > 5).astype(int)
STEPS = np.arange(48) % 6
DAYS = pd.Series(pd.Timestamp("2021-03-04") + pd.to_timedelta(17 * STEPS, "D"))


def linear(formula, data=DATA, **options):
    return ab.regress(formula, data, families.Gaussian(), method="ml", **options)


def logistic(data, formula="ill ~ age", **settings):
    return ab.regress(formula, data, families.Binomial(**settings))


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y)[0]


def written(*forms):
    return [forms[i % len(forms)].format(step + 1) for i, step in enumerate(STEPS)]


DATE_FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y", "%B %d, %Y", "%Y-%m", "%a %d-%b-%y", "%FT%TZ"]


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        *((DAYS.dt.strftime(form), "dates") for form in DATE_FORMS),
        (written("0{}:30"), "dates or times"),
        (written("{} mg"), "units"),
        (written("{}.5kg", "{}00 g"), "units"),
        (written("{} °C"), "units"),
        (written("{} µmol/L", "<1 µmol/L"), "units"),
        (written("USD {}"), "units"),
        (written("{} ± 0.5"), "units"),
        (["ND", "BLQ", "trace"] * 15 + ["ND", "1.2", "3.4"], "marks"),
        (written("ND", "ND", "ND", "{}.2"), "marks"),
        (written("<0.1", "BLQ", "<0.5", "{}"), "marks"),
    ],
)
def test_text_that_stands_for_amounts_is_a_factor_only_on_request(values, kind):
    data = DATA.assign(v=values)
    with pytest.raises(ab.AutobiasError, match=rf"'v' holds .*{kind}.*become a factor.*C\(v\)"):
        linear("y ~ v", data)
    expected = least_squares(DATA.y, pd.get_dummies(data.v, drop_first=True))
    for declared in linear("y ~ C(v)", data), linear("y ~ v", data.astype({"v": "category"})):
        assert_allclose(declared.coef[:-1], expected)


@pytest.mark.parametrize(
    "labels",
    [
        ["18-25", "26-64", "65+"],
        ["<18", "18 to 65", ">65"],
        ["1st", "2nd", "3rd"],
        ["1a", "1b", "2a"],
        ["site 1", "site 2", "site 3"],
        ["March", "May", "June"],
        ["placebo", "low", "10 mg"],
        ["1-1.5l", "1.5-2l", "2l+"],
    ],
)
def test_ordinary_labels_pass_in_silence(labels):
    assert linear("y ~ v", DATA.assign(v=labels * 16)).notes == ()


def test_text_is_doubted_only_where_it_becomes_a_factor():
    data = DATA.assign(v=["5 mg", "10 mg", "20 mg"] * 16)
    assert linear("y ~ I(v == '5 mg')", data).notes == ()
    assert linear("y ~ I(v.str.replace(' mg', '').astype(float))", data).notes == ()
    with pytest.raises(ab.AutobiasError, match=r"replace.* holds numbers as text"):
        linear("y ~ v.str.replace(' mg', '')", data)
    with pytest.raises(ab.AutobiasError, match="'v' holds numbers with units"):
        ab.regress("v ~ 1", data, families.Multinomial())


def test_text_in_a_dropped_row_leaves_a_column_of_numbers():
    data = DATA.assign(step=STEPS).astype({"step": object})
    data.loc[48, "step"] = "days"
    with pytest.warns(ab.AutobiasWarning, match="Dropped 1 of 49"):
        fit = linear("y ~ step", data)
    assert_allclose(fit.coef[:2], least_squares(DATA.y, STEPS))


def test_levels_in_two_unicode_forms_are_explained():
    with pytest.raises(ab.AutobiasError, match=r"Unicode.*\\xf1.*\\u0303.*normalize"):
        linear("y ~ v", DATA.assign(v=["a\u00f1o", "an\u0303o", "mes"] * 16))


@settings(max_examples=10)
@given(st.lists(st.booleans(), min_size=5, max_size=5), st.sampled_from(["ill", "C(ill)"]))
def test_capitals_do_not_pick_the_success(capitals, response):
    letters = [c.upper() if capital else c for c, capital in zip("noyes", capitals, strict=True)]
    no, yes = "".join(letters[:2]), "".join(letters[2:])
    data = DATA.assign(ill=np.where(DATA.ill, yes, no))
    if no < yes:
        fit = logistic(data, f"{response} ~ age")
    else:
        with pytest.warns(ab.AutobiasWarning, match=f"The success is '{yes}'"):
            fit = logistic(data, f"{response} ~ age")
    assert_allclose(fit.coef, logistic(DATA).coef)


def test_a_stated_order_or_success_stands():
    labels, flipped = np.where(DATA.ill, "Yes", "no"), -logistic(DATA).coef
    assert_allclose(logistic(DATA.assign(ill=labels), success="no").coef, flipped)
    unordered = pl.DataFrame({"ill": labels, "age": DATA.age.values}).cast({"ill": pl.Categorical})
    with pytest.warns(ab.AutobiasWarning, match="The success is 'Yes'"):
        assert_allclose(logistic(unordered).coef, -flipped)
    ordered = DATA.assign(ill=pd.Categorical(labels, ["Yes", "no"], ordered=True))
    assert_allclose(logistic(ordered).coef, flipped)
    with pytest.warns(ab.AutobiasWarning, match="The success is 'no'"):
        assert_allclose(logistic(DATA.assign(ill=pd.Categorical(labels))).coef, flipped)


@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("pd.cut(age, [20, 40, 60])", DATA.age <= 60),
        ("C(pd.cut(age, [20, 40, 60]), Sum)", DATA.age <= 60),
        ("y0:pd.cut(age, [30, 50, 80])", DATA.age > 30),
        ("pd.cut(age, np.quantile(age, [0, 0.5, 1]))", DATA.age > DATA.age.min()),
        ("C(np.floor(age / 20).where(age < 70))", DATA.age < 70),
    ],
)
def test_rows_to_which_a_term_gives_no_level_are_dropped_aloud(term, kept):
    data = DATA.assign(y0=STEPS)
    with pytest.warns(ab.AutobiasWarning, match=f"Dropped {sum(~kept)} of 48 rows"):
        fit = ab.regress(f"y ~ {term}", data, families.Gaussian(), method="ml")
    y, x = formulaic.model_matrix(f"y ~ {term}", data)
    assert_allclose(fit.coef[:-1], np.linalg.lstsq(x, y)[0].ravel())
    assert fit.dropped == sum(~kept) and fit.fitted.index.equals(DATA.index[kept])


@pytest.mark.parametrize(
    "terms",
    ["arm.map(dict(a='A', b='B'))", "C(arm, levels=['a', 'b'])", "C(arm.where(arm != 'c'))"],
)
def test_levels_of_dropped_rows_play_no_part(terms):
    data = DATA.assign(site=np.where(DATA.arm == "c", 0, 1 + STEPS // 3), w=np.arange(48) % 5)
    with pytest.warns(ab.AutobiasWarning, match="Dropped 13 of 48"):
        fit = linear(f"y ~ {terms} + C(site)", data, weights="w")
    assert_allclose(fit.coef, linear("y ~ arm + C(site)", data[data.arm != "c"], weights="w").coef)


def test_a_response_or_a_later_predictor_without_a_level_is_dropped():
    bins, young = "pd.cut(age, [20, 40, 60])", DATA[DATA.age <= 60]
    for formula, family in (
        (f"{bins} ~ y", families.Multinomial),
        (f"y ~ 1 | {bins}", families.Gaussian),
    ):
        with pytest.warns(ab.AutobiasWarning, match="Dropped"):
            fit = ab.regress(formula, DATA, family)
        assert_allclose(fit.coef, ab.regress(formula, young, family).coef)


def test_rows_without_a_level_and_rows_without_weight_can_meet():
    data, formula = DATA.assign(w=STEPS), "y ~ pd.cut(age, [20, 40, 60])"
    with pytest.warns(ab.AutobiasWarning, match="Dropped"):
        fit = linear(formula, data, weights="w")
    assert_allclose(fit.coef, linear(formula, data[data.age <= 60], weights="w").coef)


def test_new_rows_without_a_level_are_not_the_baseline():
    fit = linear("y ~ pd.cut(age, [0, 50, 90])")
    with pytest.warns(ab.AutobiasWarning, match="1 of 2 predictions are NaN.*pd.cut"):
        found = fit.predict({"age": [30, 95]}).estimate
    assert_allclose(found, [DATA.y[DATA.age <= 50].mean(), np.nan])
    with pytest.raises(ab.AutobiasError, match="has no level"):
        fit.effect("difference", {"age": (30, 95)})


def test_the_callers_variables_do_not_hide_keywords_or_functions():
    expected = linear("y ~ bs(age, df=4) + scale(ill) + offset(log(age))").coef
    df, offset, scale, log, C = DATA, DATA.age, 10.0, logging.getLogger(), 3  # noqa: F841
    formula = "y ~ bs(age, df = 4) + scale(ill) + offset(log(age))"
    assert_allclose(ab.regress(formula, df, families.Gaussian(), method="ml").coef, expected)
    fit = ab.regress("y ~ I(age / scale) + scale(ill)", df, families.Gaussian(), method="ml")
    ill = (DATA.ill - DATA.ill.mean()) / DATA.ill.std()
    assert_allclose(fit.coef[:3], least_squares(DATA.y, DATA.age / 10, ill))
    assert fit.names[1] == "I(age / scale)"


def test_the_callers_functions_win_in_terms_responses_and_predictions():
    center, log, sqrt = (lambda v: v - 50), np.log2, math.sqrt  # noqa: F841
    fit = ab.regress("log(y) ~ center(age) + sqrt(age)", DATA, families.Gaussian(), method="ml")
    expected = least_squares(np.log2(DATA.y), DATA.age - 50, DATA.age**0.5)
    assert_allclose(fit.coef[:3], expected)
    assert_allclose(fit.predict({"age": 64}).estimate, expected @ [1, 14, 8])


def test_a_callers_function_that_takes_no_column_gives_way_aloud():
    def log(message):
        return message.upper()

    with pytest.warns(ab.AutobiasWarning, match="failed with your own log"):
        fit = ab.regress("y ~ log(age)", DATA, families.Gaussian(), method="ml")
    assert_allclose(fit.coef[:2], least_squares(DATA.y, np.log(DATA.age)))


ARROW = {
    "table": lambda table: table,
    "chunks": lambda table: pa.concat_tables([table[:20], table[20:]]),
    "dtype": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda table: dict(zip(table.column_names, table.columns, strict=True)),
}


@pytest.mark.quick
@pytest.mark.parametrize("form", ARROW)
@pytest.mark.parametrize("ordered", [True, False])
def test_arrow_keeps_the_order_of_levels(form, ordered):
    data = DATA.assign(
        ill=pd.Categorical(np.where(DATA.ill, "high", "low"), ["low", "high"], ordered=ordered),
        arm=pd.Categorical(DATA.arm, ["c", "a", "b"], ordered=ordered),
    )
    fit = logistic(ARROW[form](pa.Table.from_pandas(data)), "ill ~ arm")
    if not ordered and form in ("dtype", "dict"):
        # Apart from its table, nothing says that the order was chosen.
        assert_allclose(fit.coef, -logistic(DATA, "ill ~ arm").coef)
        return
    assert fit.names == ["Intercept", "arm[T.a]", "arm[T.b]"]
    assert_allclose(fit.coef, logistic(data.assign(ill=DATA.ill), "ill ~ arm").coef)


@pytest.mark.parametrize("form", ARROW)
def test_an_order_that_arrow_took_from_the_rows_plays_no_part(form):
    for data in DATA.sort_values("ill"), DATA.sort_values("ill", ascending=False):
        ill = pa.array(np.where(data.ill, "yes", "no")).dictionary_encode()
        table = pa.table({"ill": ill, "age": data.age})
        for rows in table, table.sort_by("age"):
            assert_allclose(logistic(ARROW[form](rows)).coef, logistic(DATA).coef)


def with_ids(columns, kind):
    if kind == "pandas":
        return pd.DataFrame(columns | {"id": pd.array(columns["id"], "UInt64")})
    if kind == "arrow":
        return pa.table(columns | {"id": pa.array(columns["id"], pa.uint64())})
    return (
        pl.DataFrame(columns, schema_overrides={"id": pl.UInt64}) if kind == "polars" else columns
    )


@given(st.integers(2**53, 2**64 - 3), st.sampled_from(["pandas", "polars", "arrow", "dict"]))
def test_long_identifiers_stay_apart(first, kind):
    ids = [first + i % 3 for i in range(48)]
    with pytest.warns(ab.AutobiasWarning, match="Dropped 1 of 49"):
        fit = linear("y ~ C(id)", with_ids({"y": [*DATA.y, 0.0], "id": [*ids, None]}, kind))
    means = DATA.groupby("arm").y.mean()
    assert fit.names[1] == f"C(id)[T.{first + 1}]"
    assert_allclose(fit.coef[:3], [means.a, means.b - means.a, means.c - means.a])
    assert fit.y.size == 48


def test_long_identifiers_in_responses_predictions_and_other_terms():
    data = DATA.assign(id=2**60 + STEPS % 3)
    fit = linear("y ~ C(id)", data)
    expected = DATA.y[DATA.arm == "b"].mean()
    assert_allclose(fit.predict({"id": 2**60 + 1}).estimate, expected)
    assert_allclose(fit.effect("prediction", at={"id": 2**60 + 1}).coef, expected)
    labels = ab.regress("id ~ 1", data, families.Multinomial()).categories
    assert labels == [2**60, 2**60 + 1, 2**60 + 2]
    with pytest.raises(ab.AutobiasError, match="'id' holds integers so long"):
        linear(f"y ~ I(id == {2**60})", data)


def test_a_series_beside_a_frame_whose_index_repeats_is_refused():
    half = pd.DataFrame({"y": [1.0, 2, 4]})
    data, weights = pd.concat([half, half + 1]), pd.Series([1, 1, 1, 3, 3, 3])
    with pytest.raises(ab.AutobiasError, match="index repeats labels"):
        ab.regress("y ~ 1", data, ab.families.Gaussian(), weights=weights)


SINGLE = DATA.assign(born=(2020.3 - DATA.age).astype("float32"), age=DATA.age.astype("float32"))


@pytest.mark.parametrize("terms", ["age + born", "center(age) + scale(born)", "arm:age + arm:born"])
@pytest.mark.parametrize("widened", [False, True])
def test_single_precision_does_not_hide_aliasing(terms, widened):
    data = SINGLE.astype({"age": float, "born": float}) if widened else SINGLE
    with pytest.warns(ab.AutobiasWarning, match="Left out.*born"):
        fit = linear(f"y ~ {terms}", data)
        exact = linear(f"y ~ {terms}", DATA.assign(born=2020.3 - DATA.age))
    assert fit.aliased == exact.aliased
    assert_allclose(fit.coef, exact.coef, rtol=1e-4, atol=1e-7)


def test_single_precision_does_not_hide_aliasing_within_units():
    data = DATA.assign(visit=STEPS, person=np.arange(48) // 6)
    data["age"] = (DATA.age.to_numpy()[data.person] + STEPS / 3).astype("float32")
    with pytest.warns(ab.AutobiasWarning, match="Left out.*visit"):
        fit = linear("y ~ age + visit", data, absorb="person")
    assert_allclose(fit.coef[0], 3 * np.polyfit(STEPS, DATA.y, 1)[0], rtol=1e-4)


def test_what_single_precision_can_tell_apart_is_kept():
    latitude = (45 + (DATA.age - 50) / 1000).astype("float32")
    data = SINGLE.assign(latitude=latitude, near=(DATA.age + STEPS / 1000).astype("float32"))
    for terms in "latitude + I(latitude**2)", "age + near + I(age > 50) + C(np.sign(near - 30))":
        assert linear(f"y ~ {terms}", data).aliased == []


def test_a_saved_fit_keeps_labels_that_are_now_refused(tmp_path, monkeypatch):
    data = DATA.assign(v=["5 mg", "10 mg", "20 mg"] * 16, site=["x", "X"] * 24)
    with monkeypatch.context() as patch:
        patch.setattr("autobias.regression.reading.check_as_factor", lambda column: None)
        patch.setattr("autobias.regression.groups.check_groups", lambda labels, subject: None)
        fit = linear("y ~ v", data, absorb="site")
    fit.save(tmp_path / "fit.autobias")
    assert_allclose(ab.load(tmp_path / "fit.autobias").predict(data), fit.predict(data))
