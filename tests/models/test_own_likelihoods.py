"""Users' likelihoods that index their parameters, or are penalised by the observed information."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from tests.marks import slow
from tests.models.grouped import PEERS, values


def logit(theta, y, x):
    eta = theta["alpha"][x["unit"]] + x["x"] @ theta["beta"]
    return y * eta - jnp.logaddexp(0, eta)


def panel(units):
    random = np.random.default_rng(units)
    unit, x = np.repeat(np.arange(units), 4), random.normal(size=(4 * units, 2))
    y = 1.0 * (random.logistic(size=4 * units) < x[:, 0] + random.normal(size=units)[unit])
    return y, {"unit": unit, "x": x}, {"alpha": np.zeros(units), "beta": np.zeros(2)}


@pytest.mark.parametrize("method", [slow("mean"), "median"])
def test_an_indexed_vector_gives_the_fit_with_the_whole_matrix(method):
    y, x, init = panel(200)
    fit = ab.fit(logit, y, x, init=init, method=method)
    columns = np.column_stack([np.eye(200)[x["unit"]], x["x"]])

    def plain(beta, y, x):
        return y * (x @ beta) - jnp.logaddexp(0, x @ beta)

    dense = ab.fit(plain, y, columns, init=np.zeros(202), method=method)
    assert_allclose(fit.coef, dense.coef, atol=1e-6)
    assert_allclose(fit.covariance("expected"), dense.cov, atol=1e-5)
    assert_allclose([fit.loglik, fit.aic, fit.bic], [dense.loglik, dense.aic, dense.bic], 1e-7)
    data = {"y": y, "unit": x["unit"], "a": x["x"][:, 0], "b": x["x"][:, 1]}
    absorbed = ab.regress("y ~ a + b", data, ab.families.Binomial(), absorb="unit", method=method)
    for clusters in None, x["unit"]:
        robust = fit.robust(clusters=clusters)
        assert_allclose(robust.se["beta"], absorbed.robust(clusters=clusters).se["beta"], 1e-5)
    for each in fit, robust:
        assert_allclose(each.test("alpha[1]").pvalue, each.to_frame().pvalue.iloc[1], 1e-4)


@pytest.mark.slow
@pytest.mark.quick
def test_an_indexed_vector_too_long_for_a_matrix(tmp_path):
    y, x, init = panel(40_000)
    fit = ab.fit(logit, y, x, init=init)
    data = pd.DataFrame({"y": y, "unit": x["unit"], "a": x["x"][:, 0], "b": x["x"][:, 1]})
    absorbed = ab.regress("y ~ a + b", data, ab.families.Binomial(), absorb="unit")
    effects = absorbed.unit_effects()
    assert_allclose(fit.params["beta"], absorbed.coef, 1e-7)
    assert_allclose([fit.params["alpha"], fit.se["alpha"]], effects.T[:2], atol=1e-6)
    assert len(str(fit.summary())) < 10_000
    assert_allclose(pickle.loads(pickle.dumps(fit)).coef, fit.coef)
    fit.save(tmp_path / "indexed.ab")
    assert_allclose(ab.load(tmp_path / "indexed.ab").se["alpha"], fit.se["alpha"])
    with pytest.raises(ab.AutobiasError, match="model="):
        ab.load(tmp_path / "indexed.ab").test("beta[1]", "score")
    tests = [f.test("beta[1]", "score") for f in (fit, ab.load(tmp_path / "indexed.ab", logit))]
    assert_allclose(tests[0].pvalue, tests[1].pvalue, 1e-6)
    with pytest.raises(ab.AutobiasError, match=r"fit\.common"):
        _ = fit.cov


def test_a_subscript_past_the_vector_is_refused():
    y, x, init = panel(3000)
    with pytest.raises(ab.AutobiasError, match="from 0"):
        ab.fit(logit, y, x | {"unit": x["unit"] + 1}, init=init)


@pytest.mark.slow
def test_a_joint_likelihood_penalised_by_its_observed_information_is_coxphf():
    data, peer = ab.datasets.breast(), PEERS["cox-breast"]

    def partial(beta, y, x):
        eta = x @ beta
        at_risk = jnp.where(y[:, 0] >= y[:, :1], eta, -jnp.inf)
        return y[:, 1] @ (eta - jax.nn.logsumexp(at_risk, axis=1))

    model = ab.Model(partial, joint=True, expectation="observed")
    y, x = data[["TIME", "CENS"]].to_numpy(float), data[["T", "N", "G", "CD"]].to_numpy(float)
    fit = ab.fit(model, y, x, init=np.zeros(4))
    assert_allclose([fit.coef, fit.se], [values(peer[k]) for k in ("estimate", "se")], 1e-7)
    assert_allclose(fit.confint(method="profile")[:, 1], values(peer["profile_upper95"]), 1e-6)


@pytest.mark.parametrize("method", ["mean", "median", "correction"])
def test_a_likelihood_by_cluster_is_the_conditional_logit(method):
    data = ab.datasets.infert().sort_values("stratum")
    data = data[data.groupby("stratum").case.transform("size") == 3]
    y = data.case.to_numpy(float).reshape(-1, 3)
    x = data[["spontaneous", "induced"]].to_numpy(float).reshape(-1, 3, 2)
    model = ab.Model(lambda b, y, x: y @ jax.nn.log_softmax(x @ b), expectation="observed")
    fit = ab.fit(model, y, x, init=np.zeros(2), method=method)
    family = ab.families.ConditionalLogit("stratum")
    theirs = ab.regress("case ~ spontaneous + induced", data, family, method=method)
    assert_allclose([fit.coef, fit.se], [theirs.coef, theirs.se["beta"]], 1e-7)
    if method != "correction":
        assert_allclose(fit.confint(method="score"), theirs.confint(method="score"), 1e-5)
    assert ab.bootstrap(fit, replicates=50, key=0, kind="case").kind == "case"
    # A set's three outcomes can be listed, so they can be drawn.
    assert_allclose(ab.bootstrap(fit, replicates=200, key=0).se, fit.se, 0.25)


@pytest.mark.parametrize("units", [30, slow(250)])
def test_a_short_vector_is_not_clamped_in_silence(units):
    y, x, init = panel(units)
    with pytest.raises(ab.AutobiasError, match="past an end"):
        ab.fit(logit, y, x, init=init | {"alpha": np.zeros(units - 5)})
    with pytest.raises(ab.AutobiasError, match="from 0"):
        ab.fit(logit, y, x | {"unit": x["unit"] + 1}, init=init)
