"""Boundaries, separation, studies, saving and refusals with random effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from autobias import families
from tests.marks import slow
from tests.models.mixed import BINARY, X, binary, logit, quiet

FORMULA = "y ~ x + (1 | cluster)"


@pytest.mark.parametrize("scale", [slow("sd"), "variance"])
def test_a_variance_of_zero_leaves_the_fit_without_random_effects(scale):
    data = BINARY.assign(y=np.tile([0, 1, 1, 0], 30))
    with pytest.warns(ab.AutobiasWarning, match=r"boundary in theta\[2\]"):
        fit = binary(logit(scale), data.y, method="ml")
    plain = ab.regress("y ~ x", data, families.Binomial(), method="ml")
    assert fit.status == ab.Status.BOUNDARY
    assert_allclose(fit.coef[:2], plain.coef, atol=1e-6)
    assert_allclose(fit.se[:2], plain.se["beta"], 1e-5)
    assert_allclose(fit.test("theta[1]", "lr").pvalue, plain.test("x", "lr").pvalue, 1e-4)


@pytest.mark.slow
def test_separated_data_get_finite_estimates_or_a_reason():
    data = BINARY.assign(rare=(BINARY.y == 1) & (BINARY.index % 3 == 0))
    with pytest.warns(ab.AutobiasWarning, match="infinite in rare"):
        ml = ab.regress(f"{FORMULA} + rare", data, families.Binomial(), method="ml")
    fit = ml.update(method="mean")
    assert fit.converged and 2 < fit.coef[2] < 8
    assert list(fit.separation.infinite) == [fit.names[2]]
    alike = quiet(ab.regress, FORMULA, BINARY.assign(y=BINARY.cluster % 2), families.Binomial())
    assert alike.converged and "all alike" in alike.notes[-1]


@pytest.mark.parametrize("effects", ["1", slow("1 + x")])
def test_complete_separation_is_infinite_and_leaves_the_variances_open(effects):
    data, formula = BINARY.assign(y=BINARY.x > 0.5), f"y ~ x + ({effects} | cluster)"
    with pytest.warns(ab.AutobiasWarning, match=r"x \(\+inf\), var.* \(undetermined\)") as warned:
        fit = ab.regress(formula, data, families.Binomial(), method="ml")
    assert fit.status == ab.Status.INFINITE and len(warned) == 1
    assert_allclose(fit.coef, [-np.inf, np.inf, *[np.nan] * (len(fit.coef) - 2)])
    assert_allclose(fit.loglik, 0, atol=1e-6)


@pytest.mark.slow
def test_a_variance_that_grows_without_end_is_named():
    with pytest.warns(ab.AutobiasWarning, match="the variance grew.*all alike") as warned:
        fit = ab.regress(
            FORMULA, BINARY.assign(y=BINARY.cluster % 2), families.Binomial(), method="ml"
        )
    assert not fit.converged and len(warned) == 1


def test_an_ordinal_response_of_two_categories_is_binary():
    fits = [
        ab.regress(FORMULA, BINARY, own) for own in (families.Binomial(), families.Cumulative())
    ]
    assert_allclose(fits[1].coef[[1, 0, 2]] * [-1, 1, 1], fits[0].coef, 1e-6)


@pytest.mark.slow
def test_a_study_fits_each_replicate_as_fit_does():
    fit = binary()
    study = quiet(ab.study, fit, methods="mean", replicates=340, key=0)
    y = ab.simulate(fit.model, fit.params, X, clusters=BINARY.cluster, replicates=340, key=0)
    on_edge = np.flatnonzero(study.status["mean"] == ab.Status.BOUNDARY)
    assert study.converged["mean"].sum() + len(on_edge) == 340
    for number in 5, 200, on_edge[0]:
        assert_allclose(
            study.estimates["mean"][number], quiet(fit.update, y=y[number]).coef, atol=1e-5
        )


@pytest.mark.slow
def test_a_study_tests_a_variance_of_zero_as_a_fit_does():
    fit = ab.regress(FORMULA, BINARY, families.Binomial(), method="ml")
    name = fit.names[-1]
    tests, truth = {kind: (name, kind, "greater") for kind in ("lr", "score")}, {name: 0.05}
    study = quiet(ab.study, fit, truth, tests=tests, replicates=8, key=0)
    assert set(study.status["ml"].tolist()) == {ab.Status.CONVERGED, ab.Status.BOUNDARY}
    for number, y in enumerate(ab.simulate(fit, truth, replicates=8, key=0)):
        full = quiet(fit.update, data=BINARY.assign(y=y))
        root = np.sqrt(2 * abs(full.loglik - full.update("y ~ x").loglik))
        # No ratio is less than that of an estimate on the bound.
        pvalue = 1 if full.status == ab.Status.BOUNDARY else stats.norm.sf(root)
        assert_allclose(study.pvalues["ml"]["lr"][number], pvalue, atol=1e-3)
        score = full.test(name, "score", alternative="greater").pvalue
        assert_allclose(study.pvalues["ml"]["score"][number], score, atol=1e-4)
        assert (score > 0.5) == (full.status == ab.Status.BOUNDARY)
    table = full.to_frame(method="score", alternative="greater")
    assert_allclose(table["pvalue"][name], score)


def test_a_case_bootstrap_takes_whole_clusters():
    fit = binary(method="ml")
    samples = quiet(ab.bootstrap, fit, kind="case", replicates=300, key=0)
    assert "whole clusters" in str(samples.summary())
    assert_allclose(samples.se[:2], fit.robust().se[:2], 0.2)


def test_stored_and_updated_fits_keep_their_clusters(tmp_path):
    data = BINARY.assign(cluster="site " + BINARY.cluster.astype(str))
    own = ab.fit(logit(), data.y, X, init=np.array([0, 0, 1.0]), clusters=data.cluster)
    for fit, model in (own, logit()), (ab.regress(FORMULA, data, families.Binomial()), None):
        fit.save(tmp_path / "fit")
        for again in (
            ab.load(tmp_path / "fit", model),
            pickle.loads(pickle.dumps(fit)),
            fit.update(),
        ):
            pd.testing.assert_frame_equal(again.cluster_effects(), fit.cluster_effects())
        assert fit.cluster_effects().index[0] == "site 1"
    assert fit.update(". ~ . - (1 | cluster)").names == ["Intercept", "x"]
    assert_allclose(own.update(x=X * [1, 2]).coef, own.coef / [1, 2, 1], 1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | cluster) + (1 | site)", "Crossed or nested"),
        ("(1 | site/cluster)", "Crossed or nested"),
        ("(poly(x, 3) | cluster)", "from 1 to 3 random effects"),
        ("(1 | cluster) + (x | cluster)", "occurs twice"),
        ("(1 | clustre)", "cluster"),
        ("x:(1 | cluster)", "first predictor"),
        ("(1 | one)", "at least two"),
    ],
)
def test_refused_formulas(terms, message):
    data = BINARY.assign(site=BINARY.cluster % 5, one=1)
    with pytest.raises(ab.AutobiasError, match=message):
        ab.regress(f"y ~ x + {terms}", data, families.Binomial())


def test_clusters_and_random_effects_go_together():
    with pytest.raises(ab.AutobiasError, match="needs clusters="):
        ab.fit(logit(), BINARY.y, X, init=np.ones(3))
    with pytest.raises(ab.AutobiasError, match="goes with Model"):
        binary(lambda theta, y, x: -theta @ theta)
    with pytest.raises(ab.AutobiasError, match="not whole"):
        binary(weights=np.full(120, 0.5))


@pytest.mark.parametrize(("method", "kind"), [("ml", "profile"), ("mean", "score")])
def test_an_interval_for_a_small_variance_ends_at_zero(method, kind):
    y = np.random.default_rng(3).random(120) < 0.5
    fit = quiet(binary, y=y, method=method)
    lower, upper = fit.confint(method=kind)[2]
    assert abs(lower) < 1e-12
    assert_allclose(fit.test({"theta[2]": upper}, kind).pvalue, 0.05, 1e-4)
