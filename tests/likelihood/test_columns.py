"""However a column is held, every call gives what it gives for NumPy's array, or refuses alike."""

import subprocess
import sys
import warnings
from functools import cache
from itertools import product

import jax.numpy as jnp
import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import sparse

import autobias as ab
from autobias import families
from autobias.likelihood.columns import read_column, was_single

RANDOM = np.random.default_rng(25)
ROWS = 24
GAP = 5
GROUPS = RANDOM.permutation(ROWS) % 6
PLAIN = {
    "real": RANDOM.uniform(0.5, 3, ROWS),
    "count": RANDOM.integers(1, 4, ROWS),
    "flag": RANDOM.permutation(ROWS) < 14,
    "text": np.array(list("uvwxyz"), object)[GROUPS],
    "long": 2**60 + GROUPS,
}
X = RANDOM.normal(size=ROWS)
Y = RANDOM.poisson(3, ROWS)
DATA = {"x": X, "y": Y}


def with_gap(values):
    return [*values[:GAP], None, *values[GAP + 1 :]]


def as_numpy(items):
    is_real = not any(isinstance(item, str) or (item or 0) > 2**53 for item in items)
    return np.array(items, float if is_real else object) if None in items else np.array(items)


def masked(items):
    hidden = [items[0] if item is None else item for item in items]
    return np.ma.MaskedArray(hidden, [item is None for item in items])


def in_chunks(array):
    return pa.chunked_array([array[:7], array[7:]])


def nullable(items):
    return pd.Series(pd.array(items))


CONTAINERS = {
    "list": list,
    "objects": lambda items: np.array(items, object),
    "masked": masked,
    "list of a masked array": lambda items: list(masked(items)),
    "pandas": lambda items: pd.Series(as_numpy(items)),
    "pandas index": lambda items: pd.Index(as_numpy(items)),
    "pandas nullable": nullable,
    "pandas array": pd.array,
    "pandas sparse": lambda items: pd.Series(pd.arrays.SparseArray(as_numpy(items))),
    "pandas on arrow": lambda items: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(items))),
    "polars": pl.Series,
    "arrow": pa.array,
    "arrow chunks": lambda items: in_chunks(pa.array(items)),
    "narwhals": lambda items: narwhals.from_native(nullable(items), series_only=True),
}
# In a formula these make a factor of numbers, so they are tried where that is what is meant.
CATEGORICALS = {
    "pandas categorical": lambda items: nullable(items).astype("category"),
    "arrow dictionary": lambda items: in_chunks(pa.array(items).dictionary_encode()),
}
TEXT_CATEGORICALS = {
    "polars categorical": lambda items: pl.Series(items, dtype=pl.Categorical),
    "polars enum": lambda items: pl.Series(items, dtype=pl.Enum(list("uvwxyz"))),
}
FRAMES = {
    "pandas": lambda columns: pd.DataFrame({n: pd.array(c) for n, c in columns.items()}),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "narwhals on pandas": lambda columns: narwhals.from_native(FRAMES["pandas"](columns)),
    "narwhals on arrow": lambda columns: narwhals.from_native(pa.table(columns)),
}
MATRICES = {
    "rows": lambda columns: [list(row) for row in zip(*columns.values(), strict=True)],
    "masked": lambda columns: np.ma.column_stack([masked(c) for c in columns.values()]),
    "sparse": lambda columns: sparse.coo_array(np.array(list(columns.values()), float).T),
}


def squares(b, y, x):
    return -((y - b * x) ** 2) / 2


def fit(y=Y, x=X, **options):
    return ab.fit(squares, y, x, init=0.0, method="unadjusted", **options)


def regress(formula="y ~ x", family=families.Poisson, data=DATA, **options):
    return ab.regress(formula, data, family, method="ml", **options)


def formula(text, family=families.Poisson, **options):
    return lambda v: regress(text, family, DATA | {"v": v}, **options).coef


def scan(**columns):
    table = ab.scan("y ~ x", DATA, families.Poisson(), method="ml", test="wald", **columns)
    return table.to_frame()[["estimate", "rows"]]


def classifier(x=X[:, None], y=PLAIN["flag"], weights=None):
    pytest.importorskip("sklearn")
    from autobias.classifier import BiasReducedClassifier

    return BiasReducedClassifier().fit(x, y, weights).predict_proba(x)


@cache
def fitted():
    return fit(), regress()


@cache
def cox():
    return regress("t ~ x", families.Cox(), DATA | {"t": PLAIN["real"]})


NUMBERS = "real", "count", "flag", "text"
LABELS = "text", "long", "count"
# For each role in each call: the kinds of column to try, and what to do with one.
ROLES = {
    "fit y": (NUMBERS, lambda v: fit(y=v).coef),
    "fit x": ((*NUMBERS, "long"), lambda v: fit(x=v).coef),
    "fit weights": (NUMBERS, lambda v: fit(weights=ab.weights.frequency(v)).coef),
    "fit clusters": (LABELS, lambda v: fitted()[0].robust(clusters=v).cov),
    "estimator's clusters": (
        LABELS,
        lambda v: fitted()[1].update(method=ab.estimators.Unadjusted(v)).cov,
    ),
    "regress response": (("count", "flag", "text"), formula("v ~ x")),
    "regress covariate": ((*NUMBERS, "long"), formula("y ~ v")),
    "regress factor": (LABELS, formula("y ~ C(v)")),
    "regress absorb": (LABELS, formula("y ~ x", absorb="v")),
    "regress strata": (LABELS, formula("y ~ x", families.Cox(strata="v"))),
    "regress times": (("real",), formula("v ~ x", families.Cox())),
    "regress weights": (("count", "text"), lambda v: regress(weights=v).coef),
    "regress offset": (("real", "text"), lambda v: regress(offset=v).coef),
    "regress clusters": (LABELS, lambda v: fitted()[1].robust(clusters=v).cov),
    "predict": (("real", "text"), lambda v: fitted()[1].predict({"x": v})),
    "hazard times": (("real",), lambda v: cox().baseline_hazard(v)),
    "scan column": ((*NUMBERS, "long"), lambda v: scan(columns=v)),
    "scan dict": (("count",), lambda v: scan(columns={"v": v})),
    "scan response": (("count",), lambda v: scan(responses=v)),
    "classifier y": (("flag", "count"), lambda v: classifier(y=v)),
    "classifier weights": (("count", "text"), lambda v: classifier(weights=v)),
    "el data": (("real", "text"), lambda v: ab.el.mean(v).coef),
    "el weights": (("count",), lambda v: ab.el.mean(X, weights=v).coef),
    "el clusters": (LABELS, lambda v: ab.el.mean(X, clusters=v).cov),
}
IN_A_FORMULA = "regress response", "regress covariate", "regress times"


def outcome(call, value):
    """The numbers or the refusal, and any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ab.AutobiasWarning)
        try:
            found = np.asarray(call(value), float)
        except ab.AutobiasError as error:
            return str(error), []
    return found, [str(each.message) for each in caught if each.category is ab.AutobiasWarning]


def assert_same(found, expected, case):
    assert found[1] == expected[1], case
    assert isinstance(found[0], str) == isinstance(expected[0], str), (case, found, expected)
    if isinstance(expected[0], str):
        # A frame's refusal names the column as well.
        assert found[0].endswith(expected[0]), case
    else:
        assert_allclose(found[0], expected[0], rtol=1e-9, err_msg=str(case))


@pytest.mark.parametrize("is_sample", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("role", ROLES)
def test_every_container_serves_in_every_role(role, is_sample):
    """A seeded sample of the containers, and among the slow tests all the others."""
    kinds, call = ROLES[role]
    random = np.random.default_rng(list(ROLES).index(role))
    assert not isinstance(outcome(call, PLAIN[kinds[0]])[0], str)
    for kind, has_gap in product(kinds, (False, True)):
        containers = CONTAINERS | ({} if role in IN_A_FORMULA else CATEGORICALS)
        containers |= TEXT_CATEGORICALS if kind == "text" else {}
        items = with_gap(PLAIN[kind].tolist()) if has_gap else PLAIN[kind].tolist()
        expected = outcome(call, np.array(items) if kind == "flag" else as_numpy(items))
        if has_gap and not isinstance(expected[0], str):
            # A gap that is not refused is counted.
            assert expected[1] or (role.startswith("scan") and expected[0][0, 1] == ROWS - 1)
        names = random.permutation(list(containers))
        for name in names[:2] if is_sample else names[2:]:
            assert_same(outcome(call, containers[name](items)), expected, (kind, name, has_gap))


def by_name(b, y, x):
    return squares(b, y, x["x"] + x["v"])


def by_position(b, y, x):
    return squares(b, y, x[0] + x[1])


def study(x):
    model = ab.Model(by_position, ab.support.real)
    return ab.simulate(model, 1.0, x, weights=PLAIN["count"], replicates=2, key=0)


FRAME_ROLES = {
    "fit by name": lambda x: ab.fit(by_name, Y, x, init=0.0, method="unadjusted").coef,
    "regress": lambda x: regress("x ~ v", families.Gaussian, x).coef,
    "clusters by name": lambda x: regress("x ~ 1", families.Gaussian, x).robust(clusters="v").cov,
    "el clusters by name": lambda x: ab.el.mean(x, clusters="v").cov,
}
MATRIX_ROLES = {
    "fit": lambda x: ab.fit(by_position, Y, x, init=0.0, method="unadjusted").coef,
    "weighted design": study,
    "scan": lambda x: scan(columns=x),
    "classifier": lambda x: classifier(x=x),
}


@pytest.mark.parametrize("role", FRAME_ROLES)
def test_every_frame_serves_as_a_dict_of_arrays_does(role):
    for kind in "count", "text", "long":
        for items in PLAIN[kind].tolist(), with_gap(PLAIN[kind].tolist()):
            expected = outcome(FRAME_ROLES[role], {"x": X, "v": as_numpy(items)})
            for name, held in FRAMES.items():
                found = outcome(FRAME_ROLES[role], held({"x": X.tolist(), "v": items}))
                if role == "fit by name" and isinstance(expected[0], str):
                    assert expected[0].partition(" ")[2] in found[0], (kind, name)
                else:
                    assert_same(found, expected, (kind, name, None in items))


@pytest.mark.parametrize("role", MATRIX_ROLES)
def test_every_frame_and_matrix_serves_as_an_array_does(role):
    for items in PLAIN["count"].tolist(), with_gap(PLAIN["count"].tolist()):
        columns = {"x": PLAIN["real"].tolist(), "v": items}
        expected = outcome(MATRIX_ROLES[role], np.array(list(columns.values()), float).T)
        assert isinstance(expected[0], str) == (None in items and role != "scan")
        for name, held in [*FRAMES.items(), *MATRICES.items()]:
            assert_same(outcome(MATRIX_ROLES[role], held(columns)), expected, name)


@pytest.mark.parametrize(
    "role", [role for role in ROLES if ROLES[role][0] is LABELS and "factor" not in role]
)
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1, "1", 2, 3], "holds 1 both as a number and as the text '1'"),
        ([1.0, "01", 2, 3], "both as a number and as the text '01'"),
        (["ward a", "Ward A ", "b", "c"], "differ only by case"),
        (["a", "b", "c", "n/a"], "holds 'n/a', which would become a group"),
    ],
)
def test_doubtful_groups_are_refused_unless_they_are_categories(role, labels, message):
    call = ROLES[role][1]
    with pytest.raises(ab.AutobiasError, match=message):
        call(labels * 6)
    declared = pd.Categorical.from_codes([0, 1, 2, 3] * 6, pd.Index(labels, object))
    assert_allclose(call(declared), call([0, 1, 2, 3] * 6))


def test_a_series_follows_an_index_only_where_the_data_have_one():
    frame = pd.DataFrame(DATA | {"w": PLAIN["count"]}).sample(frac=1, random_state=0)
    expected = regress(weights=PLAIN["count"]).coef
    arrays = {name: frame[name].to_numpy() for name in DATA}
    for data, weights in (
        (arrays, frame.w),
        (dict(frame), frame.w.sort_index()),
        ({"x": frame.x, "y": frame.y.sort_index(), "w": frame.w[::-1]}, "w"),
        (narwhals.from_native(frame), narwhals.from_native(frame.w[::-1], series_only=True)),
    ):
        assert_allclose(regress(data=data, weights=weights).coef, expected)
    with pytest.raises(ab.AutobiasError, match="Series in data have different indexes"):
        regress("y ~ x + w", data={"x": frame.x, "y": frame.y.sort_index(), "w": PLAIN["count"]})
    with pytest.raises(ab.AutobiasError, match="different orders"):
        classifier(frame[["x"]], frame.w.sort_index())
    with pytest.raises(ab.AutobiasError, match="index of clusters does not match"):
        fit(frame.y, frame.x).robust(clusters=frame.w.rename(str))


def test_a_wrapped_frame_keeps_its_order_of_levels():
    frame = pd.DataFrame(DATA | {"v": pd.Categorical(PLAIN["text"], list("zyxwvu"))})
    assert regress("y ~ v", data=narwhals.from_native(frame)).names[1] == "v[T.y]"


def test_lists_within_a_column_are_refused_only_where_it_is_used():
    data = DATA | {"v": [[0] * count for count in PLAIN["count"]]}
    found = regress(data=data)
    assert_allclose(found.coef, fitted()[1].coef)
    for call in (
        lambda: regress("y ~ v", data=data),
        lambda: found.robust(clusters=pl.Series(data["v"])),
    ):
        with pytest.raises(ab.AutobiasError, match="holds list objects"):
            call()


def test_unsigned_integers_do_not_wrap_round():
    large = (PLAIN["count"] * 2.0**62).astype(np.uint64)
    found = ab.fit(
        lambda b, y, x: squares(b, y, x / 2.0**62), Y, large, init=0.0, method="unadjusted"
    )
    assert_allclose(found.coef, fit(x=PLAIN["count"]).coef)


def test_a_missing_call_is_never_a_dose():
    calls = PLAIN["count"] - 1
    expected = scan(columns=np.array(with_gap(calls), float))
    for code in -9, -127:
        coded = np.where(np.arange(ROWS) == GAP, code, calls)
        for held in FRAMES.values():
            columns = held({"v": coded.astype(np.int8), "dosage": PLAIN["real"]})
            assert_allclose(scan(columns=columns)[:1], expected)
        for wide in coded, coded.astype(float):
            with pytest.raises(ab.AutobiasError, match=f"holds {code} among values from 0 to 2"):
                scan(columns=wide)
    nulls = pl.DataFrame({"v": with_gap(calls), "w": coded}, dict.fromkeys("vw", pl.Int8))
    assert_allclose(scan(columns=nulls), np.vstack([expected, expected]))
    changes = np.arange(ROWS, dtype=np.int8) - 12
    assert scan(columns=changes)["rows"].item() == ROWS


def test_the_classifier_sees_aliasing_in_single_precision():
    shares = RANDOM.dirichlet([2, 2, 2], ROWS)
    with pytest.warns(ab.AutobiasWarning, match="Left out.*x2"):
        found = classifier(shares.astype(np.float32))
    assert_allclose(found, classifier(shares[:, :2]), rtol=1e-5)


@pytest.mark.slow
def test_a_fit_on_arrays_loads_no_library_of_frames():
    program = """
import sys, autobias as ab
fit = ab.fit(lambda m, y: -(y - m) ** 2 / 2, [1.0, 2, 4, 3], init=0.0, weights=[1, 2, 1, 1])
fit.robust(clusters=["a", "b", "a", "c"])
assert not {"pandas", "polars", "pyarrow", "narwhals"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


LIMITED = np.minimum(np.random.default_rng(1).exponential(1, ROWS), 1.3)
TENTHS = GROUPS / 10


def above_in_a_loop(x, cut):
    return lax.fori_loop(0, 2, lambda j, seen: seen | ((x > cut + j) & (j < 0.5)), x < 0)


def lifetime(rate, y):
    return (y < 1.3) * jnp.log(rate) - rate * y


@pytest.mark.parametrize("held", [np.asarray, pd.Series, pl.Series, pa.array])
def test_single_precision_is_censored_at_its_decimal_limit(held):
    fit = ab.fit(lifetime, held(LIMITED.astype(np.float32)), init=1.0, method="ml")
    assert (LIMITED == 1.3).sum() > 1
    assert_allclose(fit.coef, (LIMITED < 1.3).sum() / LIMITED.sum(), rtol=1e-6)


@pytest.mark.parametrize("term", ["I(v > 0.1)", "I(~v.isin([0, 0.1]))", "pd.cut(v, [-1, 0.1, 1])"])
def test_single_precision_meets_decimal_thresholds(term):
    y = PLAIN["real"]
    data = {"y": y, "v": np.ma.array(TENTHS, np.float32, mask=np.arange(ROWS) == GAP)}
    with pytest.warns(ab.AutobiasWarning, match="Dropped 1 "):
        fit = ab.regress(f"y ~ {term}", data, families.Gaussian())
    y, is_high = np.delete(y, GAP), np.delete(GROUPS, GAP) > 1
    assert_allclose(fit.coef[1], y[is_high].mean() - y[~is_high].mean())


def test_single_precision_is_censored_at_the_logarithm_of_a_limit():
    data = {"y": np.maximum(TENTHS, 0.1).astype(np.float32)}
    fit = ab.regress("log(y) ~ 1", data, families.Tobit(lower=np.log(0.1)), method="ml")
    assert f"Censored: {(GROUPS <= 1).sum()}." in fit.summary()


def test_single_precision_gives_back_every_short_decimal():
    rng = np.random.default_rng(0)
    digits, powers = rng.integers(-999_999, 10**6, 20_000), rng.integers(0, 20, 20_000)
    typed = (digits / 10.0**powers).reshape(-1, 2)
    assert np.array_equal(read_column(typed.astype(np.float32)).floats(), typed)


def test_a_single_precision_time_stays_equal_to_its_limit():
    limit = (7 + GROUPS) / 10
    time = np.minimum(LIMITED, limit)
    found = [read_column(each.astype(np.float32)).floats() for each in (time, limit)]
    assert np.array_equal(found[0] == found[1], time == limit)
    assert_allclose(found[0], time, rtol=2e-7)
    assert was_single(np.c_[found[0], time]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("x", "missing", "meeting"),
    [
        (TENTHS, lambda x: x >= np.float32(0.3), lambda x: x >= 0.3),
        (TENTHS, lambda x: x - np.float32(0.3) >= 0, lambda x: x > np.float32(0.3)),
        (GROUPS / 3, lambda x: jnp.less(1 / 3, x), lambda x: x >= 1 / 3),
        (GROUPS / 3, lambda x: x == 1 / 3, lambda x: x == float(np.float32(1 / 3))),
        (GROUPS / 3, lambda x: (x - 1 / 3) / 5 > 0, lambda x: x > 0.34),
        (GROUPS / 3, lambda x: jnp.log(1 + 3 * x) > np.log(2), lambda x: x > 1),
        (GROUPS / 3, lambda x: above_in_a_loop(x, 1 / 3), lambda x: above_in_a_loop(x, 0.4)),
    ],
)
def test_a_threshold_that_misses_single_precision_data_is_refused(x, missing, meeting):
    x, y = x.astype(np.float32), PLAIN["real"]

    def fit(is_high):
        return ab.fit(lambda m, y, x: -((y - m * is_high(x)) ** 2), y, x, init=0.0, method="ml")

    with pytest.raises(ab.AutobiasError, match="equal in single precision"):
        fit(missing)
    assert_allclose(fit(meeting).coef, y[meeting(x)].mean())


def test_a_missed_threshold_is_refused_in_el_and_indirect():
    thirds = (GROUPS / 3).astype(np.float32)
    with pytest.raises(ab.AutobiasError, match="equal in single precision"):
        ab.el.fit(lambda share, y: (y > 1 / 3) - share, thirds, init=0.5)
    with pytest.raises(ab.AutobiasError, match="equal in single precision"):
        ab.indirect.fit(lambda y: (y > 1 / 3).mean(), thirds, bridge=lambda p: p, init=0.5)


def test_single_precision_meets_its_own_limits_and_not_those_in_double():
    limit = (2 + GROUPS) / 3
    time = np.minimum(LIMITED, limit).astype(np.float32)

    def fit(limit):
        def loglik(rate, y, limit):
            return (y < limit) * jnp.log(rate) - rate * y

        return ab.fit(loglik, time, limit, init=1.0, method="ml")

    assert_allclose(fit(limit.astype(np.float32)).coef, (limit > LIMITED).sum() / time.sum(), 1e-6)
    limit = np.full(ROWS, 5 / 6)
    time = np.minimum(LIMITED, limit).astype(np.float32)
    with pytest.raises(ab.AutobiasError, match="equal in single precision"):
        fit(limit)


def test_a_missed_threshold_is_refused_in_censored_times():
    times = ((1 + GROUPS) / 3).astype(np.float32)
    with pytest.raises(ab.AutobiasError, match="equal in single precision"):
        ab.el.survival(times, np.ones(ROWS, bool), lambda t: t > 1 / 3)
