"""What the data do not determine is NaN, and what they do is the same under any coding."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias import families as F

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

_rng = np.random.default_rng(0)
DATA = pd.DataFrame({"unit": np.arange(80) // 4, "visit": np.arange(80) % 4})
DATA["x"], DATA["z"], DATA["y"] = _rng.normal(size=(3, 80))
DATA["sex"], DATA["count"] = DATA.unit % 2, _rng.poisson(3, 80)
DATA["g"] = np.where((DATA.visit == 3) & (DATA.sex == 1), "a", np.array(list("abbc"))[DATA.visit])
DATA["time"], DATA["event"] = _rng.exponential(size=80), 1


def undetermined():
    return pytest.warns(ab.AutobiasWarning, match="do not determine")


@pytest.mark.parametrize("order", ["abc", "cab"])
def test_an_empty_cell(order):
    data = DATA.assign(g=pd.Categorical(DATA.g, list(order)))
    fit = ab.regress("count ~ g * sex", data, F.Poisson(), method="ml")
    cells = DATA.groupby(["g", "sex"])["count"].mean()
    with undetermined():
        means = fit.effect("prediction", at={"g": list("abc")})
    assert_allclose(means.coef, [cells["a"].mean(), cells["b"].mean(), np.nan], 1e-6)
    for limits in means.confint(method="simulation"), pickle.loads(pickle.dumps(means)).confint():
        assert np.isnan(limits).tolist() == [[False] * 2, [False] * 2, [True] * 2]
    with undetermined():
        found = fit.predict({"g": "c", "sex": [0, 1]}).estimate
    assert_allclose(found, [cells["c", 0], np.nan], 1e-6)


@pytest.mark.parametrize("kind", ["difference", "marginal"])
@pytest.mark.parametrize("unit", [1.0, 1e12])
def test_only_the_variables_in_a_relation_lose_their_effects(kind, unit):
    data = DATA.assign(both=DATA.x + DATA.visit, y=DATA.y * unit)
    fit = ab.regress("y ~ z + x + visit + both", data, F.Gaussian())
    with undetermined():
        assert_allclose(fit.effect(kind).coef, [fit.coef[1], np.nan, np.nan, np.nan])
    # An open coefficient moves both means alike.
    assert_allclose(fit.effect(kind, "z", at={"both": 9}).coef, fit.coef[1], 1e-6)
    assert_allclose(fit.predict(data).estimate, fit.fitted)


def test_categories():
    data = DATA.assign(twice=2 * DATA.x, grade=DATA["count"] % 3)
    for family in F.Multinomial(), F.Cumulative():
        fit = ab.regress("grade ~ z + x + twice", data, family, method="ml")
        with undetermined():
            found = fit.effect("difference", ["z", "x"]).coef
        assert np.isnan(found).tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize("terms", ["x * sex", "x + x:sex"])
def test_a_variable_that_is_constant_in_each_unit(terms):
    fit = ab.regress(f"y ~ {terms}", DATA, F.Gaussian(), absorb="unit")
    with undetermined():
        assert_allclose(fit.effect("difference").coef, [fit.coef[:2] @ [1, 0.5], np.nan])
    assert_allclose(fit.effect("difference", "x", at={"sex": 1}).coef, fit.coef[:2].sum())
    with undetermined():
        found = fit.predict({"unit": 0, "x": DATA.x[0], "sex": [0, 1]}).estimate
    assert_allclose(found, [fit.fitted[0], np.nan])


def test_strata():
    fit = ab.regress("Surv(time, event) ~ x + x:sex", DATA, F.Cox(strata="unit"))
    with undetermined():
        assert fit.effect("hazard_ratio", "sex").to_frame(method="profile").isna().all(axis=None)
    assert_allclose(fit.effect("hazard_ratio", "x", at={"sex": 0}).coef, np.exp(fit.coef[0]))
    with undetermined():
        curves = fit.survival({"unit": 0, "x": 0, "sex": [0, 1]}, DATA.time[0])
    assert curves.survival.isna().tolist() == [False, True]
    assert fit.predict({"x": 0, "sex": [0, 1]}).notna().all(axis=None)


def test_columns_that_are_constant_in_each_risk_set():
    pieces = pd.concat(
        DATA[DATA.time > start].assign(
            start=start, stop=DATA.time.clip(upper=end), event=DATA.time <= end, period=number
        )
        for number, (start, end) in enumerate([(0, 0.3), (0.3, 1), (1, np.inf)])
    )
    fit = ab.regress("Surv(start, stop, event) ~ x * period", pieces, F.Cox())
    assert fit.aliased == ["period"]
    assert_allclose(fit.coef, fit.update(". ~ x + x:period").coef, 1e-8)
    assert fit.survival({"x": 0, "period": 0}).notna().all(axis=None)


def test_columns_that_vary_only_in_rows_that_are_not_compared():
    first = DATA.time == DATA.time.min()
    fit = ab.regress("Surv(time, event) ~ x + z", DATA.assign(z=first, event=~first), F.Cox())
    assert fit.names == ["x"]
    data = DATA.assign(case=(DATA.visit == 0) & (DATA.unit > 0), z=DATA.z * (DATA.unit == 0))
    assert ab.regress("case ~ x + z", data, F.ConditionalLogit("unit")).names == ["x"]


@pytest.mark.parametrize("absorb", [None, "unit"])
@pytest.mark.parametrize("terms", ["t", "0 + g + t", "g * t"])
def test_a_column_far_from_zero_is_kept(terms, absorb):
    data = DATA.assign(t=(8 * DATA.x).round() / 4)
    near, far = (
        ab.regress(f"count ~ {terms}", rows, F.Poisson(), absorb=absorb).to_frame().iloc[-1]
        for rows in (data, data.assign(t=data.t + 1.7e9))
    )
    assert_allclose(far, near, 1e-4)


def test_aliasing_is_seen_through_the_rounding_of_large_columns():
    data = DATA.assign(t=DATA.x + 1.7e9)
    for absorb in None, "unit":
        assert ab.regress("y ~ t + x", data, F.Gaussian(), absorb=absorb).aliased == ["x"]
    age = (DATA.x[DATA.unit].to_numpy() + 30 + DATA.visit * 1.1).astype("float32")
    data = DATA.assign(first=age - (DATA.visit * 1.1).astype("float32"))
    assert ab.regress("y ~ z + first", data, F.Gaussian(), absorb="unit").aliased == ["first"]
