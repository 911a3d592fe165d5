"""Mixed models and meta-analyses against lme4, metafor and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

import autobias as ab
from autobias import families
from tests.marks import slow
from tests.models.mixed import PEERS, binary, both, logit, quiet

SLEEP, BCG = ab.datasets.sleepstudy(), ab.datasets.bcg()


def table(fit):
    return fit.to_frame()[["estimate", "se"]].to_numpy().T


@pytest.mark.quick
@pytest.mark.parametrize("name", ["ml", "mean-sd", "mean-variance", "mean-log"])
def test_binary_clusters_in_each_parametrisation(name):
    method, _, scale = name.partition("-")
    fit = binary(logit(scale or "sd"), method=method)
    assert_allclose(table(fit), both(PEERS[f"glmm-clusters-{name}"]), 1e-6)


def test_cbpp_by_ml_is_glmers_with_25_nodes():
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
    fit = ab.regress(formula, ab.datasets.cbpp(), families.Binomial(), method="ml")
    peer, (*beta, variance) = PEERS["glmm-cbpp-ml"], fit.coef
    assert_allclose([*beta, variance**0.5], list(peer["estimate"].values()), 1e-7)
    assert_allclose(fit.se["beta"], list(peer["se_observed"].values())[:4], 1e-6)
    assert_allclose(fit.loglik, peer["loglik"], 1e-9)
    assert_allclose(fit.cluster_effects()["estimate"][:4], PEERS["lme4-cbpp"]["effects"], 1e-5)
    assert_allclose(fit.fitted[:4], PEERS["lme4-cbpp"]["fitted"], 1e-5)


@pytest.mark.quick
@pytest.mark.parametrize("method", ["ml", "mean", "median"])
def test_a_normal_random_intercept(method):
    fit = ab.regress("reaction ~ days + (1 | subject)", SLEEP, families.Gaussian(), method=method)
    assert fit.names[2:] == ["dispersion", "var(Intercept | subject)"]
    assert_allclose(table(fit)[:, [0, 1, 3, 2]], both(PEERS[f"lmm-sleep-{method}"]), 1e-7)


@pytest.mark.parametrize("name", [name for name, peer in PEERS.items() if "formula" in peer])
def test_random_slopes_are_lme4s_and_mean_bias_reduction_is_reml(name):
    peer, method = PEERS[name], name.rpartition("-")[2]
    data = SLEEP.query(peer["rows"])
    fit = quiet(ab.regress, peer["formula"], data, families.Gaussian(), method=method)
    assert fit.status == (ab.Status.BOUNDARY if peer["singular"] else ab.Status.CONVERGED)
    assert_allclose(fit.coef, peer["estimate"], 1e-4)
    assert_allclose(fit.se["beta"], peer["se"], 1e-4)
    assert_allclose(fit.cluster_effects()["estimate"][:4], peer["effects"], 1e-4)
    assert_allclose(fit.fitted[:3], peer["fitted"], 1e-6)


def test_a_slope_on_calendar_years_gives_the_same_model():
    data = SLEEP.assign(year=SLEEP.days + 2010)
    fit = ab.regress("reaction ~ year + (year | subject)", data, families.Gaussian())
    assert fit.converged
    assert_allclose(
        fit.coef[[1, 2, 4]], np.take(PEERS["lme4-slopes-mean"]["estimate"], [1, 2, 4]), 1e-5
    )


@pytest.mark.quick
@pytest.mark.parametrize("name", [name for name in PEERS if name.startswith("meta")])
def test_meta_analyses_are_metafors(name):
    formula, method = "yi ~ ablat" if "ablat" in name else "yi ~ 1", name.rpartition("-")[2]
    fit = ab.regress(formula, BCG, families.MetaAnalysis("vi"), method=method)
    assert_allclose(table(fit), both(PEERS[name]), 1e-7)


@pytest.mark.parametrize("method", ["ml", "mean", "median"])
@pytest.mark.parametrize("spread", [1, slow(0.1)], ids=["heterogeneous", "on the boundary"])
def test_a_meta_analysis_has_penalised_profile_limits(method, spread):
    y, v = spread * BCG.yi.to_numpy(), BCG.vi.to_numpy()

    def height(mean, tau2):
        w = 1 / (v + tau2)
        mean = w @ y / w.sum() if mean is None else mean
        penalty = (method != "ml") * np.log(w.sum()) + (method == "median") * np.log(w @ w) / 3
        return np.log(w).sum() - w @ (y - mean) ** 2 - penalty

    def top(mean):
        found = minimize_scalar(lambda t: -height(mean, t), bounds=(0, 9), options={"xatol": 1e-12})
        return max(-found.fun, height(mean, 0))

    fit = quiet(ab.regress, "y ~ 1", {"y": y, "v": v}, families.MetaAnalysis("v"), method=method)
    means, (lower, upper) = fit.confint(method="profile")
    heights = [*map(top, means), height(None, upper)] + [height(None, lower)] * (spread == 1)
    assert_allclose(top(None) - np.array(heights), chi2.ppf(0.95, 1), 1e-4)
    assert spread == 1 or lower < 1e-8
