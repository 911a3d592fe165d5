"""A term has the value that pandas gives it on the user's frame."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias import families
from autobias.core.errors import unwarned
from autobias.likelihood.weights import as_weights
from autobias.regression.calls import updated_formula
from autobias.regression.frames import Table
from autobias.regression.prediction import new_rows
from autobias.regression.reading import read

ROWS = 24
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({name: RNG.normal(size=ROWS) for name in "xyz"})
DATA = DATA.assign(a=RNG.choice(list("pqr"), ROWS), k=RNG.choice([1, 2, 11, 120], ROWS))
GAPPY = DATA.assign(x=DATA.x.mask(DATA.index % 7 == 2), z=DATA.z.mask(DATA.index == 5))
ORDER = RNG.permutation(ROWS)
INDEXES = {
    "default": DATA.index,
    "shuffled": pd.Index(ORDER),
    "duplicated": pd.Index(ORDER % 9),
    "dates": pd.date_range("2020-01-20", periods=ROWS)[ORDER],
    "levels": pd.MultiIndex.from_arrays([ORDER // 4, ORDER % 4], names=["id", "t"]),
}
STEPS = [
    *("{}[::-1]", "{}.iloc[::-1]", "{}.sort_values()", "{}.sort_index()", "{}.cumsum()"),
    *("{}.diff()", "{}.shift()", "{}.rank()", "{}.abs()", "{}.fillna(0)", "np.tanh({})"),
    *("({} - z)", "(k * {})", "({} - x.sort_values().iloc[3])", "({} + x.tail(9).mean())"),
    *("{}.groupby(a).cumsum()", "{}.groupby(level=0).transform('mean')", "backwards({})"),
    "{}.groupby(a).expanding().mean().reset_index(level=0, drop=True)",
    "{}.groupby(a).ewm(1).mean().droplevel(0)",
    "{}.groupby(a, group_keys=False).apply(lambda s: s - s.mean())",
    *("{}.rolling(2).sum()", "{}.clip(-1, 1)", "({} * k.astype(str).str.len())"),
]
TABLE = np.sqrt(np.arange(121))


def backwards(v):
    return 2 * v[::-1]


def unlabelled(v):
    return pd.Series(np.asarray(v))


def large(v):
    return np.log(v**20)


def digits(v):
    return np.log(v.astype(str).str.len())


def reading(terms, data):
    gaussian = families.Gaussian()
    return read(f"y ~ {terms}", Table(data), gaussian, as_weights(None), None, globals(), 0, None)


def column(term, data):
    found = reading(f"0 + I({term})", data)
    values = np.full(ROWS, np.nan)
    values[found.kept] = found.x["beta"][:, -1]
    return values


def by_pandas(term, data):
    return data.assign(new=eval(term, globals() | dict(data))).new.to_numpy(float, na_value=np.nan)


def predicted(term, data, new):
    covariates = reading(f"0 + I({term})", data).covariates
    return covariates.for_new_rows(new_rows(covariates, new, None)[0])["beta"][:, -1]


@pytest.mark.parametrize("data", [DATA, GAPPY], ids=["complete", "gappy"])
@pytest.mark.parametrize("index", INDEXES)
def test_random_expressions(index, data):
    data = data.set_axis(INDEXES[index])
    rng = np.random.default_rng(list(INDEXES).index(index))
    for _ in range(60):
        term = rng.choice(["x", "z"])
        for step in rng.choice(STEPS, rng.integers(1, 5)):
            term = step.format(term)
        try:
            expected = by_pandas(term, data)
        except ValueError:
            with pytest.raises(ab.AutobiasError):
                column(term, data)
        else:
            if np.nan_to_num(expected).any():
                assert_allclose(column(term, data), expected, atol=1e-12, err_msg=term)


@pytest.mark.parametrize("index", INDEXES)
def test_gaps_and_groups_follow_their_rows(index):
    data = GAPPY.set_axis(INDEXES[index])
    both = ((data.x > 0) & (data.z > 0)).astype(float)
    cases = {
        "z.groupby(a).apply(lambda s: s - s.mean())": by_pandas(
            "z - z.groupby(a).transform('mean')", data
        ),
        "x.sort_values() > 0": np.where(data.x.isna(), np.nan, data.x > 0),
        "(x[::-1] > 0) & (z > 0)": np.where(
            (data.x.isna() | data.z.isna()) & ~(data.x <= 0) & ~(data.z <= 0), np.nan, both
        ),
    }
    for term, expected in cases.items():
        if index == "duplicated":
            with pytest.raises(ab.AutobiasError, match="Make it a column"):
                column(term, data)
        else:
            assert_allclose(column(term, data), expected)


@pytest.mark.parametrize(
    ("term", "index"),
    [("z.index", "shuffled"), ("z * (z.index < 0)", None), ("z.index.month", "dates")],
)
def test_a_term_may_read_the_index_but_not_predict(term, index):
    data = DATA.set_axis(INDEXES.get(index, ORDER - 9))
    assert_allclose(column(term, data), by_pandas(term, data))
    with pytest.raises(ab.AutobiasError, match="on the index"):
        predicted(term, data, data[:3])


@pytest.mark.parametrize("index", ["default", "dates", "levels"])
def test_transforms_and_functions_that_drop_labels_keep_their_rows(index):
    data = GAPPY.set_axis(INDEXES[index])
    steps = by_pandas("x.sort_values().diff()", data)
    assert_allclose(column("center(x.sort_values().diff())", data), steps - np.nanmean(steps))
    assert_allclose(column("pd.Series(x.values)", data), data.x)
    assert_allclose(column("unlabelled(x)", data), data.x)
    with pytest.raises(ab.AutobiasError, match="Make it a column"):
        column("unlabelled(x)", DATA.set_axis(ORDER))


def test_a_saved_fit_does_not_make_up_labels(tmp_path):
    data = DATA.set_axis(INDEXES["levels"])
    fit = ab.regress("y ~ z.clip(0) + I(TABLE[k])", data, families.Gaussian(), method="ml")
    with unwarned():
        fit.save(tmp_path / "fit.ab")
    back = ab.load(tmp_path / "fit.ab")
    assert_allclose(back.predict(DATA).estimate, fit.fitted)
    with pytest.raises(ab.AutobiasError, match="labels of the rows"):
        back.update("y ~ I(z.groupby(level=0).transform('mean'))")


@pytest.mark.parametrize("dtype", ["int64", "int8", "Int64"])
@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("k.astype(str).isin(['1', '2']) * 1", "0 * k + (k < 3)"),
        ("(k // 10).astype(str).str.len()", "0 * k + 1 + (k > 99)"),
        ("k.fillna(1).astype(str).str.len() + 0 * k", "np.floor(np.log10(k)) + 1"),
        ("TABLE[k - 1] * k**20", "np.sqrt(k - 1) * k**20"),
        ("digits(k)", "np.log(np.floor(np.log10(k)) + 1)"),
        *((term, term) for term in ("k**20", "k**-1", "k * k", "k.pow(20)", "large(k)")),
    ],
)
def test_integers_are_integers_that_never_overflow(term, same, dtype):
    data = DATA.astype({"k": dtype})
    if dtype == "Int64":
        data.loc[3, "k"] = pd.NA
    floats = data.astype({"k": float})
    assert_allclose(column(term, data), by_pandas(same, floats))
    assert_allclose(predicted(term, data, floats[:3]), by_pandas(same, floats[:3]))


def test_no_other_use_of_integers_makes_them_overflow():
    assert_allclose(reading("large(k) + C(k):x", DATA).x["beta"][:, 1], 20 * np.log(DATA.k))
    with pytest.raises(ab.AutobiasError, match="overflow"):
        column("TABLE[k] * k.pow(20)", DATA)


def test_only_a_term_that_needs_integers_refuses_fractions():
    assert_allclose(predicted("k.clip(2)", DATA, {"k": [2.5]}), 2.5)
    with pytest.raises(ab.AutobiasError, match="whole numbers"):
        predicted("TABLE[k]", DATA, {"k": [2.5]})


# From attr(terms(formula), "intercept") in R 4.2.
@pytest.mark.parametrize(
    ("terms", "has_intercept"),
    [
        *((t, False) for t in ("(x + z - 1)^2", "(a - 1) + x", "x + (0 + z)", "x:(z - 1)")),
        *((t, False) for t in ("x + (-1 + z)", "x - (1 + z)", "x * (z + 0)", "0 + (x + z)^2")),
        *((t, True) for t in ("(x - 1) + 1", "x - (z - 1)", "0 + (1 + x)", "I(x - 1)")),
        *((t, True) for t in ("(x - 0)", "(0 + x) + (1 + z)", "x - (0 + z)")),
    ],
)
def test_the_intercept_is_that_of_r(terms, has_intercept):
    assert ("Intercept" in reading(terms, DATA).columns["beta"]) == has_intercept


@pytest.mark.parametrize("new", ["(.)^2", ". * k", "k + ."])
def test_an_update_keeps_the_intercept_away(new):
    terms = updated_formula("y ~ x + z - 1", f". ~ {new}")[0].partition("~")[2]
    assert "Intercept" not in reading(terms, DATA).columns["beta"]


def test_refusals_name_their_cause():
    with pytest.raises(ab.AutobiasError, match="one variable"):
        reading("poly(x, z, degree=2)", DATA)
    scores = pd.Series({"p": 1, "q": 2, "r": 4})  # noqa: F841
    with pytest.raises(ab.AutobiasError, match="to_dict"):
        ab.regress("y ~ a.map(scores)", DATA, families.Gaussian())


def test_a_one_inside_an_interaction_is_refused():
    data = dict(zip("xyz", np.random.default_rng(0).normal(size=(3, 10)), strict=True))
    with pytest.raises(ab.AutobiasError, match="1 inside an interaction"):
        ab.regress("y ~ (1 + x):z", data, ab.families.Gaussian())
