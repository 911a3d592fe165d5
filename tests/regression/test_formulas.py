"""Formulas mean what they mean in R. Most tests stop at the design, and so compile nothing."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import autobias as ab
from autobias import families
from autobias.core.errors import unwarned
from autobias.likelihood.weights import as_weights
from autobias.regression.frames import Table
from autobias.regression.prediction import new_rows
from autobias.regression.reading import read

STORED = json.loads((Path(__file__).parents[1] / "reference/model-matrices.json").read_text())
GAPPY = pd.DataFrame(STORED["data"])
NEW = pd.DataFrame(STORED["new"])
DATA = GAPPY.dropna().reset_index(drop=True)


def above_median(v):
    return v > np.median(v)


def filled(v):
    return v.fillna(0)


def previous(v):
    return np.r_[np.nan, np.asarray(v)[:-1]]


def doubled(v):
    return [2 * each for each in v]


def reading(formula, data=DATA, family=None, weights=None):
    family = family or families.Gaussian()
    return read(formula, Table(data), family, as_weights(weights), None, globals(), False, None)


def column(term, data=DATA, **options):
    """A term's first column, with NaN in the rows that are dropped."""
    found = reading(f"y ~ {term}", data, **options)
    return pd.Series(found.x["beta"][:, 1], found.index).reindex(data.index)


def design(found, data):
    with unwarned():
        frame, _ = new_rows(found.covariates, data, None)
        return found.covariates.for_new_rows(frame), frame.index


@pytest.mark.parametrize("case", STORED["cases"], ids=lambda case: case["formula"])
def test_designs_are_those_of_r(case):
    found = reading(case["formula"], GAPPY)
    fitted = np.array(case["fitted"], float)
    x, offset = found.x["beta"], found.x.get("offset", 0)
    coef = np.linalg.lstsq(x, found.outcome.y - offset)[0]
    assert_array_equal(found.kept, ~np.isnan(fitted))
    assert x.shape[1] == case["rank"]
    assert_allclose(x @ coef + offset, fitted[found.kept], atol=1e-7)
    if case["coef"]:
        assert_allclose(coef, case["coef"], rtol=1e-7, atol=1e-9)
    if case["predicted"]:
        new, rows = design(found, NEW)
        predicted = pd.Series(new["beta"] @ coef + new.get("offset", 0), rows).reindex(NEW.index)
        assert_allclose(predicted, np.array(case["predicted"], float), rtol=1e-7, atol=1e-8)


def test_a_boolean_keeps_its_name_unless_it_needs_both_levels():
    assert reading("y ~ a * x").columns["beta"] == ["Intercept", "a", "x", "a:x"]
    assert reading("y ~ a / x").columns["beta"] == ["Intercept", "a", "a[False]:x", "a[True]:x"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("np.add(a, b)", lambda d: 1.0 * d.a + d.b.astype(float)),
        ("log1p(a)", lambda d: np.log1p(1.0 * d.a)),
        ("I(~(a * a))", lambda d: 1.0 - d.a),
        ("above_median(x)", lambda d: (1.0 * (d.x > d.x.median())).where(d.x.notna())),
        ("filled(x)", lambda d: d.x.fillna(0)),
        ("doubled(x)", lambda d: 2 * d.x),
        ("previous(z)", lambda d: d.z.shift()),
        ("previous(x)", lambda d: d.x.shift().where(d.x.notna())),
        ("I(x.astype(int))", lambda d: np.trunc(d.x)),
        ("x.where(x > 0, 0)", lambda d: d.x.clip(0)),
        ("np.where(x > 0, log(x), 0)", lambda d: np.log(d.x.mask(d.x <= 0, 1))),
        ("x.fillna(x.mean())", lambda d: d.x.fillna(d.x.mean())),
        ("I(z - (x > 0).mean())", lambda d: d.z - (d.x.dropna() > 0).mean()),
        ("I(x.groupby(h).shift())", lambda d: d.x.groupby(d.h).shift()),
        ("k.ffill() + C(k.ffill())", lambda d: d.k.ffill()),
        ("b.fillna(True)", lambda d: d.b.astype(float).fillna(1)),
    ],
)
def test_gaps_are_neither_swallowed_nor_skipped(term, expected):
    assert_allclose(column(term, GAPPY), expected(GAPPY).where(GAPPY.y.notna()), atol=1e-14)


@pytest.mark.parametrize(
    "term",
    [
        "I(x > x.median())",
        "I((x - np.mean(x)) / x.std())",
        "I(z / max(z))",
        "x.clip(*x.quantile([0.1, 0.9]))",
        "pd.cut(x, np.quantile(x, [0, 0.5, 1]), include_lowest=True)",
        "I(z - g.map(z.groupby(g).mean()))",
        "scale(x > x.mean())",
        "doubled(x) + pd.get_dummies(g, drop_first=True)",
        "z + offset(x - x.mean())",
    ],
)
def test_new_rows_get_the_fitted_summaries(term):
    found = reading(f"y ~ {term}")
    for rows in [DATA.x.idxmax()], DATA.index[DATA.x < 0], [0, 1]:
        for key, values in design(found, DATA.loc[rows])[0].items():
            assert_allclose(values, found.x[key][rows], atol=1e-14)


@pytest.mark.parametrize(
    "term",
    [
        "above_median(x)",
        "I(x.rank() > 3)",
        "I(z.shift(1, fill_value=0) > 3.5)",
        "x.ffill()",
        "pd.qcut(x, 2, labels=False)",
        "pd.cut(x, 2)",
        "I(z.groupby(h).transform('mean'))",
        "I(np.arange(len(z)))",
        "I(pd.factorize(h)[0])",
        "z + offset(z.cumsum())",
    ],
)
def test_other_terms_that_look_across_rows_cannot_predict(term):
    found = reading(f"y ~ {term}", GAPPY)
    with pytest.raises(ab.AutobiasError, match="depends on other rows"):
        design(found, DATA[:3])


@pytest.mark.parametrize(
    "term",
    [
        "scale(x) + center(z)",
        "standardize(x)",
        "poly(x, 3)",
        "bs(x, df=6)",
        "cr(x, df=3, constraints='center')",
        "I(x - x.mean())",
        "I(x > np.quantile(x, 0.7))",
        "above_median(x)",
        "x.rank()",
        "pd.qcut(z, 3)",
        "I(z - z.groupby(h).transform('mean'))",
    ],
)
def test_terms_learn_from_frequencies_as_from_rows_written_out(term):
    data = GAPPY.assign(w=(np.arange(60) % 4) * np.where(GAPPY.z > 3, 5, 1))
    weighted = reading(f"y ~ {term}", data, weights="w")
    written = reading(f"y ~ {term}", data.loc[data.index.repeat(data.w)])
    copies = weighted.x["beta"].repeat(weighted.outcome.weights.astype(int), axis=0)
    assert_allclose(copies, written.x["beta"], atol=1e-12)


def test_trials_are_not_frequencies_and_frequencies_may_be_huge():
    data = DATA.assign(y=DATA.k / 4, n=np.where(DATA.a, 4, 40))
    found = column("center(x)", data, family=families.Binomial(), weights="n")
    assert_allclose(found, data.x - data.x.mean())
    found = column("center(x)", data.assign(n=data.n * 10**9), weights="n")
    assert_allclose(found, data.x - np.average(data.x, weights=data.n))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + x**2", r"I\(x\*\*2\)"),
        ("z + (log(z))^3", r"I\(log\(z\)\*\*3\)"),
        ("x + x*x", r"I\(x\*\*2\)"),
        ("1 | z + z:z", r"I\(z\*\*2\)"),
        ("x - offset(z)", r"offset\(-\(z\)\)"),
        ("x * offset(z)", "no part in an interaction"),
        ("C(k) + I(k ^ 2)", r"powers with \*\*"),
        ("I(a & x > 0)", "in brackets"),
        ("x.abs().shift()", r"chain of methods in I\("),
        ("log(x)", "infinite or undefined"),
        ("poly(k, 3)", "3 distinct values"),
    ],
)
def test_arithmetic_that_would_be_misread_is_refused(terms, message):
    with pytest.raises(ab.AutobiasError, match=message):
        reading(f"y ~ {terms}")


def test_an_offset_can_be_taken_away_or_negated():
    assert "offset" not in reading("y ~ x + offset(z) - offset(z)").x
    assert_allclose(reading("y ~ x + offset(-(z))").x["offset"], -DATA.z)


@pytest.mark.parametrize(("name", "first"), [("id", 101), ("firmID", 7), ("u", 1)])
def test_units_after_the_bar_are_not_a_slope_of_the_dispersion(name, first):
    data = DATA.assign(**{name: first + np.arange(len(DATA)) % 9})
    with pytest.raises(ab.AutobiasError, match=f"absorb='{name}'"):
        reading(f"y ~ x | {name}", data)
    for terms in f"x | I({name})", f"{name} | {name}", "x | k":
        assert reading(f"y ~ {terms}", data).x["dispersion"].shape[1] == 2


MANY = pd.DataFrame({"y": np.cos(np.arange(6000)), "row": np.arange(6000)})
MANY["code"] = [f"{'AB'[row % 2]}{row}" for row in MANY.row]


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("C(row // 2)", "3,000"),
        ("code.str.lower()", "6,000"),
        ("pd.cut(row, 2500)", "2,500"),
        ("C(row % 700):poly(row, 3)", "2,100"),
        ("C(row % 1100) * I(row > 5)", "2,200"),
        ("C(row % 1100) + C(row // 5)", "2,299"),
    ],
)
def test_the_limit_counts_the_columns_that_would_be_built(terms, count):
    with pytest.raises(ab.AutobiasError, match=f"{count} columns"):
        reading(f"y ~ {terms}", MANY)


def test_a_term_may_boil_many_labels_down_and_take_new_ones():
    found = reading("y ~ I(code.str[0])", MANY)
    assert_array_equal(design(found, {"code": ["B-1", "A-1"]})[0]["beta"], [[1, 1], [1, 0]])
    with pytest.raises(ab.AutobiasError, match=r"new level.*'C'"):
        design(found, {"code": "C1"})


def test_the_limit_counts_each_category_of_a_multinomial():
    with pytest.raises(ab.AutobiasError, match="29 logits has 301 columns"):
        reading("I(row % 30) ~ C(row % 301)", MANY, families.Multinomial())


@pytest.mark.parametrize("family", [families.Gaussian, families.Gamma, families.Weibull])
def test_a_coefficient_for_each_row_is_refused_at_once(family):
    data = pd.DataFrame({"who": [f"P{row}" for row in DATA.index], "x": DATA.x, "y": DATA.z})
    with pytest.raises(ab.AutobiasError, match="dot in the formula takes in 'who'"):
        ab.regress("y ~ .", data, family)
    with pytest.raises(ab.AutobiasError, match=r"not identified.*widest term is 'who'"), unwarned():
        ab.regress("y ~ who + x", data, family)


@pytest.mark.parametrize("labels", [("control", "case"), ("Ctrl", "asthma"), ("controls", "ill")])
def test_controls_are_never_the_success(labels):
    data = DATA.assign(y=np.where(DATA.a, labels[1], labels[0]))
    assert_array_equal(reading("y ~ x", data, families.Binomial()).outcome.y, DATA.a)
    stated = reading("y ~ x", data, families.Binomial(success=labels[0]))
    assert_array_equal(stated.outcome.y, ~DATA.a)
    with pytest.raises(ab.AutobiasError, match=f"success='{labels[1]}'"):
        reading("y ~ x", data.assign(y=pd.Categorical(data.y, labels[::-1])), families.Binomial())


def test_effects_average_over_rows_whose_gaps_a_term_fills():
    data = GAPPY.dropna(subset="y")
    fit = ab.regress("y ~ x.fillna(0) + x.isna()", data, families.Gaussian(), method="ml")
    assert_allclose(fit.predict(data).estimate, fit.fitted)
    assert_allclose(fit.effect("marginal", "x").coef, fit.coef[1] * data.x.notna().mean())
    average = fit.effect("prediction", others="average").coef
    assert_allclose(average, fit.coef[0] + fit.coef[1] * data.x.mean())


SMALL = pd.DataFrame(
    {
        "y": [3.0, 1, 4, 1.5, 5, 9, 2, 6],
        "x": [2.0, np.nan, 1, 4, 3, np.nan, 7, 5],
        "g": ["u", "v", None, "w", "u", "v", "w", "v"],
        "a": [1, 0, 0, 1, 0, 0, 1, 0],
        "b": [0, 1, 0, 0, 1, 0, 0, 1],
        "dose": [0.3, 3 * 0.1, 0.3, 3 * 0.1, 0.5, 0.5, 0.7, 0.7],
    }
)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(pd.factorize(g)[0])", [0, 1, np.nan, 2, 0, 1, 2, 1]),
        ("stats.rankdata(x)", [2, np.nan, 1, 4, 3, np.nan, 6, 5]),
        ("I(stats.boxcox(x)[0])", stats.boxcox(SMALL.x, stats.boxcox(SMALL.x.dropna())[1])),
        ("x.apply(lambda v: 1 if v > 2 else 0)", [0, np.nan, 0, 1, 1, np.nan, 1, 1]),
        ("I([s == 'u' for s in g])", [1, 0, np.nan, 0, 1, 0, 0, 0]),
    ],
)
def test_other_code_is_spared_the_gaps(term, expected):
    assert_allclose(column(term, SMALL), expected)


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        ("Surv(event=a, time=y)", "Surv(y, a)"),
        ("Surv(a, time=y)", "Surv(y, a)"),
        ("Surv(b, event=a, time2=y + 1)", "Surv(b, y + 1, a)"),
    ],
)
def test_surv_reads_its_arguments_by_name(named, plain):
    found = (reading(f"{each} ~ dose", SMALL, families.Cox()).outcome.y for each in (named, plain))
    assert_array_equal(*found)


@pytest.mark.parametrize(
    ("response", "family", "cause"),
    [
        ("a + b", families.Binomial(), "may be a sum"),
        ("y + a", families.Weibull(), "To add times up"),
        ("y + a", families.Cox(), "To add times up"),
        ("Surv(np.ceil(y), a)", families.Binomial(), "holds times"),
        ("Surv(y, a, type='left')", families.Weibull(), "only on the right"),
        ("reversed", families.Binomial(), "success=1"),
    ],
)
def test_a_response_that_could_mean_something_else_is_refused(response, family, cause):
    data = SMALL.assign(reversed=pd.Categorical(SMALL.a, [1, 0]))
    with pytest.raises(ab.AutobiasError, match=cause):
        reading(f"{response} ~ dose", data, family)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: ab.regress("y ~ C(dose)", data, families.Gaussian()),
        lambda data: ab.regress("y ~ a", data, families.Gaussian(), absorb="dose"),
        lambda data: ab.regress("y ~ a", data, families.Gaussian()).robust(clusters="dose"),
    ],
)
def test_rounding_makes_no_group(call):
    with pytest.raises(ab.AutobiasError, match=r"only by rounding: 0.3.* 0.30000000000000004"):
        call(SMALL)
    assert call(SMALL.astype({"dose": "category"})).converged
