"""A fit's clusters go with it into its bootstraps and studies."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias.estimators import Bootstrap, Empirical, Jackknife, Unadjusted

RNG = np.random.default_rng(0)
G = np.repeat(np.arange(40), 6)
DATA = {"x": RNG.normal(size=40)[G], "g": G}
DATA["y"] = DATA["x"] + 2 * RNG.normal(size=40)[G] + RNG.normal(size=len(G)) / 2
CENTRED = DATA["x"] - DATA["x"].mean()
RESIDUALS = DATA["y"] - np.polyval(np.polyfit(DATA["x"], DATA["y"], 1), DATA["x"])
SE = np.linalg.norm(np.bincount(G, CENTRED * RESIDUALS)) / (CENTRED @ CENTRED)


def fitted(method="ml", data=DATA):
    return ab.regress("y ~ x", data, ab.families.Gaussian(), method=method)


@cache
def robust():
    return fitted().robust("HC1", "g")


@pytest.mark.parametrize("method", [Unadjusted("g"), Empirical("g")], ids=["plain", "empirical"])
def test_bootstrap_intervals_resample_a_methods_clusters(method):
    limits = fitted(method).confint(method="percentile", parameters="x", replicates=399)
    assert np.ptp(limits) == pytest.approx(3.92 * SE, rel=0.17)


def test_a_cluster_drawn_twice_counts_as_two():
    samples = ab.bootstrap(fitted(Unadjusted("g")), replicates=200, key=0)
    errors = samples._samples(samples._parameters).se[:, 1]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(SE, rel=0.08)


def test_the_default_bootstrap_follows_the_fit():
    samples = ab.bootstrap(robust(), replicates=200, key=0)
    assert samples.kind == "case"
    assert samples.se[1] == pytest.approx(SE, rel=0.15)
    with pytest.raises(ab.AutobiasError, match="although this fit has clusters"):
        ab.bootstrap(fitted(Unadjusted("g")), kind="parametric", replicates=9, key=0)


@pytest.mark.parametrize("method", [Jackknife(clusters="g"), Bootstrap(49, "case", clusters="g")])
def test_an_estimator_that_resamples_clusters_has_their_errors(method):
    assert fitted(method).se["beta"][1] == pytest.approx(SE, rel=0.06)


def test_groups_for_a_jackknife_need_not_be_clusters():
    assert fitted(Jackknife(groups="g")).se["beta"][1] < SE / 2


def test_each_replicate_of_a_robust_fit_has_its_robust_errors():
    def source(key, truth, x):
        return x["beta"] @ truth["beta"] + 2 * jax.random.normal(key, (40,))[G]

    seen = []
    methods = {"ml": "ml", "seen": lambda y: seen.append(np.asarray(y)) or np.zeros(3)}
    study = ab.study(robust(), source=source, methods=methods, replicates=3, key=0)
    for y in seen[-2:]:
        alone = fitted(data=DATA | {"y": y}).robust("HC1", "g")
        replicate = np.abs(study.estimates["ml"][:, 1] - alone.coef[1]).argmin()
        assert_allclose(study.se["ml"][replicate], np.sqrt(alone.cov.diagonal()), rtol=1e-4)
    with pytest.raises(ab.AutobiasError, match="ignore the fit's robust one"):
        ab.study(robust(), source=source, intervals="profile", replicates=3, key=0)


def test_rows_of_one_subject_are_not_resampled_apart():
    stop = RNG.uniform(1, 2, 30)
    data = {"start": np.arange(30) % 2 * 0.9, "stop": stop - (np.arange(30) % 2 == 0) * 0.9}
    data |= {"event": np.ones(30), "x": RNG.normal(size=30)}
    fit = ab.regress("Surv(start, stop, event) ~ x", data, ab.families.Cox())
    for call in lambda: fit.confint(method="percentile"), lambda: fit.update(method="jackknife"):
        with pytest.raises(ab.AutobiasError, match="column of subjects"):
            call()
