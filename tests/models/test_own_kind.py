"""A kind of model that is written in one file gets the engine's features, with the right values."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import autobias as ab
from autobias.estimation import kind
from tests.estimation.likelihoods import assert_within_mcse, measure
from tests.models.type_two import FirstFailures, TypeTwo

Y, ON_TEST = np.array([0.1, 0.25, 0.3, 0.7, 0.8, 1.1]), 20
R, TOTAL = len(Y), Y.sum() + (ON_TEST - len(Y)) * Y[-1]
MODEL = ab.Model(FirstFailures(ON_TEST), constraints=ab.support.positive, names=["rate"])
fit_by = partial(ab.fit, MODEL, Y, init=1.0)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(kind, "_KINDS", list(kind._KINDS))
    kind.register(TypeTwo())


@pytest.mark.parametrize(
    ("method", "events"),
    [("ml", R), ("mean", R - 1), ("correction", R - 1), ("jeffreys", R - 1), ("median", R - 1 / 3)],
)
def test_estimators(method, events):
    fit = fit_by(method=method)
    assert_allclose(fit.coef, events / TOTAL, rtol=1e-8)
    assert_allclose(fit.se, fit.coef / R**0.5, rtol=1e-8)
    assert "closed form" in str(fit.summary())


def test_a_profile_interval_and_a_ratio_test():
    def ratio(rate):
        return 2 * (R * np.log(R / TOTAL / rate) - R + rate * TOTAL)

    fit, critical = fit_by(method="ml"), stats.chi2.ppf(0.95, 1)
    sides = (1e-3, R / TOTAL), (R / TOTAL, 10)
    limits = [optimize.brentq(lambda rate: ratio(rate) - critical, *side) for side in sides]
    assert_allclose(fit.confint(method="profile")[0], limits, rtol=1e-5)
    assert_allclose(fit.test({"rate": 1.0}, "lr").statistic, ratio(1.0), rtol=1e-7)


def test_a_study_and_a_bootstrap():
    study = ab.study(MODEL, 2.0, n=R, methods=("ml", "mean"), replicates=4000, key=0)
    assert_within_mcse(measure(study, "ml", "bias"), 2 / (R - 1))
    assert_within_mcse(measure(study, "mean", "bias"), 0)
    fit = fit_by()
    pivots = (R - 1) * fit.coef[0] / ab.bootstrap(fit, replicates=2000, key=0).estimates[:, 0]
    assert stats.kstest(pivots, stats.gamma(R).cdf).pvalue > 0.01


def test_a_corrected_quantity():
    life = ab.quantity(fit_by(method="ml"), lambda rate: 1 / rate, method="corrected")
    assert_allclose(life.estimate, TOTAL / R, rtol=1e-7)


def test_a_file_and_a_pickle(tmp_path):
    fit = fit_by()
    fit.save(tmp_path / "fit")
    for copy in ab.load(tmp_path / "fit", MODEL), pickle.loads(pickle.dumps(fit)):
        assert_allclose(copy.confint(method="score"), fit.confint(method="score"), rtol=1e-9)


@pytest.mark.parametrize(
    "feature",
    [
        lambda: fit_by(method="jackknife"),
        lambda: fit_by(method="empirical"),
        lambda: fit_by(method="unadjusted"),
        lambda: fit_by().robust(),
        lambda: fit_by().covariance("sandwich"),
        lambda: ab.bootstrap(fit_by(), replicates=9, key=0, kind="case"),
        lambda: ab.bootstrap(fit_by(), replicates=9, key=0, kind="residual"),
    ],
)
def test_what_it_lacks_is_refused_in_its_own_words(feature):
    with pytest.raises(ab.AutobiasError, match="not exchangeable"):
        feature()
