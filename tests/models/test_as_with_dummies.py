"""With absorbed effects, each feature gives what it gives with a column for each unit.

Variances are compared under ML. Those of other methods also allow for each unit's few rows.
"""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias import families
from autobias.estimators import AdjustedScore, mean_adjustment

pytestmark = pytest.mark.filterwarnings("ignore:Weights are frequencies")

_rng = np.random.default_rng(3)
PANEL = pd.DataFrame({"unit": _rng.permutation(np.repeat(list("abcdef"), [7, 8, 9, 10, 7, 9]))})
PANEL["x"], PANEL["z"] = _rng.normal(size=(2, 50))
PANEL["period"], PANEL["w"] = PANEL.groupby("unit").cumcount(), _rng.integers(0, 4, 50)
PANEL["block"] = PANEL.unit.map(dict(zip("abcdef", [0, 0, 1, 2, 2, 3], strict=True)))
_eta = PANEL.x / 2 + PANEL.block / 3 - 0.5
PANEL["ill"], PANEL["size"] = 1 * (_rng.normal(size=50) < _eta), _rng.gamma(3, np.exp(_eta) / 3)

MODELS = {
    "probit": ("ill ~ x + z", families.Binomial("probit"), None),
    "gamma": ("size ~ x + I(x**2)", families.Gamma("log"), "w"),
}


@cache
def both(model, method="mean"):
    formula, family, weights = MODELS[model]
    options = {"weights": weights, "method": method}
    return (
        ab.regress(formula, PANEL, family, absorb="unit", **options),
        ab.regress(f"{formula} + unit - 1", PANEL, family, **options),
    )


def common(absorbed, dummies):
    return dummies.cov_frame().loc[absorbed.names, absorbed.names]


@pytest.mark.parametrize("model", MODELS)
def test_leverages_and_cooks_distances(model):
    absorbed, dummies = both(model)
    assert_allclose(absorbed.leverages, dummies.leverages, atol=1e-7)
    assert_allclose(absorbed.cooks_distance, dummies.cooks_distance, 1e-5)


@pytest.mark.parametrize("clusters", [None, "period"])
@pytest.mark.parametrize("model", MODELS)
def test_hc3(model, clusters):
    absorbed, dummies = (fit.robust("HC3", clusters) for fit in both(model, "ml"))
    assert_allclose(absorbed.cov, common(absorbed, dummies), 1e-5)


@pytest.mark.parametrize("clusters", ["unit", "block", "lone"])
def test_hc3_leaves_a_unit_s_effect_out_with_it(clusters):
    """For least squares it is then the jackknife about the estimate."""
    data = PANEL.assign(
        lone=range(50), unit=PANEL.unit.where(PANEL.index > 1, PANEL.index.map(str))
    )
    data["block"] = data.block.where(data.index > 1, 4)

    def slopes(rows):
        design = np.column_stack([rows.x, rows.z, pd.get_dummies(rows.unit)]).astype(float)
        return np.linalg.lstsq(design, rows["size"])[0][:2]

    fit = ab.regress(
        "size ~ x + z", data, families.Gaussian(), absorb="unit", fixed={"dispersion": 1.0}
    )
    moves = [slopes(data[data[clusters] != c]) - slopes(data) for c in data[clusters].unique()]
    found = fit.robust("HC3", None if clusters == "lone" else clusters)
    assert_allclose(found.cov[:2, :2], np.transpose(moves) @ moves, 1e-6)
    assert_allclose(fit.leverages[:2], 1)


def test_units_with_infinite_effects_have_no_influence():
    extra = PANEL[:4].assign(unit="g", ill=1)
    fit = ab.regress(
        "ill ~ x + z", pd.concat([PANEL, extra]), MODELS["probit"][1], absorb="unit", method="ml"
    )
    without = both("probit", "ml")[0]
    assert_allclose(fit.leverages, [*without.leverages, 0, 0, 0, 0], atol=1e-6)
    assert_allclose(fit.robust("HC3").cov, without.robust("HC3").cov, 1e-5)
    slope, smaller = fit.effect("marginal", "x"), without.effect("marginal", "x")
    assert_allclose([slope.coef, slope.se], np.array([smaller.coef, smaller.se]) * 50 / 54, 1e-5)
    with pytest.raises(ab.AutobiasError, match="no average case"):
        fit.effect("marginal", "x", others="average")


@pytest.mark.parametrize(
    ("model", "kind", "options"),
    [
        ("probit", "marginal", {}),
        ("probit", "odds_ratio", {"of": {"x": (-1, 1)}, "others": "average"}),
        ("gamma", "prediction", {"at": {"x": [0, 1]}}),
    ],
)
def test_effects(model, kind, options):
    options = {"of": ["x", "z"]} if kind == "marginal" else options
    absorbed, dummies = (fit.effect(kind, **options) for fit in both(model, "ml"))
    assert_allclose(absorbed.to_frame(), dummies.to_frame(), 1e-5, 1e-9)
    assert_allclose(absorbed.cov, dummies.cov, 1e-5)


@pytest.mark.parametrize(("kind", "clusters"), [("HC1", None), ("HC3", "period")])
def test_robust_effects(kind, clusters):
    fits = (fit.robust(kind, clusters) for fit in both("gamma", "ml"))
    absorbed, dummies = (fit.effect("prediction", at={"x": [0, 1]}) for fit in fits)
    assert_allclose(absorbed.cov, dummies.cov, 1e-5)


def test_a_sandwich_over_units_keeps_the_effects_own_errors():
    """The mean at the average x is that of all the responses, whose variance is σ²/n."""
    fit = ab.regress("size ~ x", PANEL, families.Gaussian(), absorb="unit")
    with pytest.warns(ab.AutobiasWarning, match="cannot see"):
        mean = fit.robust(clusters="unit").effect("prediction")
    with pytest.raises(ab.AutobiasError, match="a sandwich has none"):
        mean.confint(method="simulation")
    assert_allclose([mean.coef, mean.se], [[PANEL["size"].mean()], (fit.coef[1:] / 50) ** 0.5])


@pytest.mark.slow
def test_effects_beyond_wald_and_through_a_pickle():
    fits = both("probit", "ml")
    absorbed, dummies = (fit.effect("marginal", "x", method="corrected") for fit in fits)
    assert_allclose(absorbed.coef, dummies.coef, 1e-6)
    limits = dummies.confint(method="score")
    assert_allclose(pickle.loads(pickle.dumps(absorbed)).confint(method="score"), limits, 1e-4)


@pytest.mark.parametrize(
    ("fitted_by", "tau", "method"),
    [("ml", "exp(x)", "corrected"), ("median", "x + z", "corrected"), ("ml", "exp(x)", "median")],
)
def test_corrected_quantities(fitted_by, tau, method):
    absorbed, dummies = (ab.quantity(fit, tau, method) for fit in both("probit", fitted_by))
    assert_allclose(absorbed.coef, dummies.coef, 1e-5)


class Shrunk(AdjustedScore):
    """Half of Firth's adjustment, by a long way round; and a ridge on the first coefficient."""

    place: int

    def adjustment(self, moments):
        step = jnp.asarray(moments.inverse.matrix) @ mean_adjustment(moments)
        first = moments.coordinates.to_theta(moments.phi)[self.place]
        return moments.fisher @ step / 2 - 3 * first * moments.coordinates.basis[self.place]


@pytest.mark.slow
def test_own_adjustment():
    fits = [fit.update(method=Shrunk(fit.names.index("x"))) for fit in both("probit")]
    absorbed, dummies = (fit.to_frame().loc[["x", "z"]] for fit in fits)
    assert_allclose(absorbed.estimate, dummies.estimate, 1e-6)
    assert abs(absorbed.estimate["x"]) < abs(both("probit")[0].coef[0])
    assert fits[0].test({"x": absorbed.estimate["x"]}, "score").statistic < 1e-8
    assert_allclose(*(ab.quantity(fit, "x + z", "corrected").coef for fit in fits), 1e-6)


@pytest.mark.slow
def test_a_bartlett_factor_loses_no_sample_that_a_finer_rule_serves():
    test = both("gamma", "ml")[1].test("x", "bartlett", replicates=19, key=0)
    assert test.notes == (
        f"Bartlett factor {test.factor:.4f}, from 19 samples drawn under the hypothesis.",
    )
