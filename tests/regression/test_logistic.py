"""FLIC, FLAC and the Diaconis–Ylvisaker penalty against logistf and brglm2."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import autobias as ab
from autobias.classifier import BiasReducedClassifier
from autobias.estimators import DiaconisYlvisaker
from autobias.families import Binomial, Multinomial, Poisson
from autobias.regression.logistic.diaconis_ylvisaker import State, residuals

FOLDER = Path(__file__).parents[1] / "reference"
PEERS = {case["id"]: case for case in json.loads((FOLDER / "logistic.json").read_text())}
WIDE, CANCER = pd.read_csv(FOLDER / "highdim.csv"), ab.datasets.endometrial()
FORMULA, CORRECTED = "HG ~ NV + PI + EH", DiaconisYlvisaker(corrected=True)


def assert_is(fit, name, keys=("estimate", "se")):
    wanted = [list(PEERS[name][key].values()) for key in keys]
    assert_allclose([fit.coef, fit.se["beta"]], wanted, 1e-6, 1e-8)


@pytest.mark.quick
@pytest.mark.parametrize("method", ["flic", "flac"])
def test_flic_and_flac_are_logistfs_and_predict_the_events_seen(method, tmp_path):
    fit = ab.regress(FORMULA, CANCER, Binomial(), method=method)
    assert_is(fit, f"{method}-endometrial")
    fit.save(tmp_path / "fit")
    assert_allclose(ab.load(tmp_path / "fit").predict(CANCER)["estimate"].mean(), CANCER.HG.mean())
    features = CANCER[["NV", "PI", "EH"]]
    chances = BiasReducedClassifier(method=method).fit(features, CANCER.HG).predict_proba(features)
    assert_allclose(chances[:, 1], fit.fitted, 1e-6)


@pytest.mark.parametrize("method", ["flic", "flac", DiaconisYlvisaker()], ids=str)
def test_grouped_weighted_and_single_trials_agree_and_so_do_replicates(method):
    table = pd.DataFrame({"k": [0, 1, 3, 4], "n": [5, 6, 4, 4], "x": [0.0, 1, 2, 4], "off": 0.3})
    table["off"] *= table.x**2
    rows = pd.concat([table.assign(y=1, w=table.k), table.assign(y=0, w=table.n - table.k)])
    grouped = ab.regress("cbind(k, n - k) ~ x + offset(off)", table, Binomial(), method=method)
    single = rows.iloc[np.repeat(np.arange(8), rows.w)]
    for data, weights in (rows, "w"), (single, None):
        fit = ab.regress("y ~ x + offset(off)", data, Binomial(), method=method, weights=weights)
        assert_allclose([fit.coef, *fit.cov], [grouped.coef, *grouped.cov], 1e-6)
    y = np.asarray(ab.simulate(fit, replicates=4, key=0))
    again = fit.update(data=single.assign(y=y[3]))
    assert_allclose(ab.study(fit, replicates=4, key=0).estimates[fit.method][3], again.coef, 1e-5)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "formula"), [("no-intercept", "y ~ 0 + ."), ("intercept", "y ~ .")]
)
def test_the_penalty_is_brglm2s(name, formula):
    assert_is(ab.regress(formula, WIDE, Binomial(), method=DiaconisYlvisaker()), f"mdypl-{name}")


@pytest.mark.parametrize("number", [1, 2])
def test_the_state_equations_hold_at_brglm2s_solutions(number):
    peer = PEERS[f"state-evolution-{number}"]
    state = State(**peer["estimate"], gamma=peer["at"]["gamma"])
    assert_allclose(residuals(state, peer["at"]["kappa"], peer["at"]["alpha"]), 0, atol=1e-8)


def test_the_correction_of_estimates_errors_and_ratios():
    fit, peer = (
        ab.regress("y ~ 0 + .", WIDE, Binomial(), method=CORRECTED),
        PEERS["mdypl-no-intercept"],
    )
    assert_is(fit, "mdypl-no-intercept", ("corrected", "corrected_se"))
    assert "normal covariates" in " ".join(fit.summary().split())
    shrunk, x = peer["alpha"] * (WIDE.y - 0.5) + 0.5, WIDE.drop(columns="y")
    full, null = (sm.GLM(shrunk, own, sm.families.Binomial()).fit() for own in (x, x.iloc[:, 2:]))
    factor = peer["state"]["b"] / (0.2 * peer["state"]["sigma"] ** 2)
    assert_allclose(
        fit.test(["x1", "x2"], "lr").statistic, (null.deviance - full.deviance) * factor, 1e-6
    )
    for refused in fit.robust, lambda: ab.bootstrap(fit, replicates=9, key=0, kind="case"):
        with pytest.raises(ab.AutobiasError, match="fair share of the rows"):
            refused()


def test_the_correction_warns_of_an_intercept_that_was_left_out():
    rare = WIDE.assign(y=WIDE.y * (np.arange(len(WIDE)) % 3 > 0))
    with pytest.warns(ab.AutobiasWarning, match=f"{rare.y.mean():.0%} of the rows are events"):
        ab.regress("y ~ 0 + .", rare, Binomial(), method=CORRECTED)


@pytest.mark.parametrize(
    ("formula", "family", "method", "message"),
    [
        (FORMULA, Binomial(), CORRECTED, "no intercept"),
        (FORMULA, Binomial("probit"), "flac", "plain logistic"),
        (FORMULA, Poisson(), DiaconisYlvisaker(), "plain logistic"),
        ("HG ~ 0 + PI", Binomial(), "flic", "intercept"),
        ("I(0 * HG) ~ PI", Binomial(), "flic", "no finite estimate"),
    ],
)
def test_refusals(formula, family, method, message):
    with pytest.raises(ab.AutobiasError, match=message):
        ab.regress(formula, CANCER, family, method=method)


def test_the_classifier_takes_three_classes():
    data = CANCER.assign(kind=np.array(["a", "b", "c"])[CANCER.HG + (CANCER.PI > 16)])
    found = BiasReducedClassifier().fit(data[["NV", "EH"]], data.kind)
    fit = ab.regress("kind ~ NV + EH", data, Multinomial())
    assert_allclose(found.predict_proba(data[["NV", "EH"]]), fit.fitted, 1e-6)
