"""Variances for clusters and time series, against statsmodels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import autobias as ab
from autobias import indirect

GENERATOR = np.random.default_rng(0)
NOISE = signal.lfilter([1], [1, -0.5], GENERATOR.normal(size=(150, 5)), axis=0)
Z = np.c_[np.ones(150), NOISE[:, :3]]
X = np.c_[np.ones(150), Z[:, 1:].sum(axis=1) + NOISE[:, 3] / 2 + NOISE[:, 4]]
Y = X @ [1, 2] + NOISE[:, 3]
UNEVEN = np.repeat(np.arange(30), [4, 6] * 15)
CASES = [
    ({"lags": 5}, "HAC", {"maxlags": 5}),
    ({"clusters": UNEVEN}, "cluster", {"groups": UNEVEN}),
    ({"clusters": np.arange(150) % 30}, "cluster", {"groups": np.arange(150) % 30}),
]


def instrumented(beta, row):
    y, x, z = row
    return z * (y - x @ beta)


def same(theta):
    return theta


def peer_cov(y, x, kind, settings):
    return (
        sm.OLS(y, x).fit(cov_type=kind, cov_kwds=settings | {"use_correction": False}).cov_params()
    )


class Peer(LinearIVGMM):
    """statsmodels subtracts the grand mean of the equations, where each one's own is meant."""

    def calc_weightmatrix(self, moms, **options):
        return super().calc_weightmatrix(moms - moms.mean(axis=0), **options)


def test_gmm_has_newey_and_wests_weight():
    first = np.linalg.inv(Z.T @ Z)
    fit = indirect.gmm(instrumented, (Y, X, Z), init=[0, 0], first_weight=first, lags="auto")
    assert 4 <= fit.lags < 10
    peer = Peer(Y, X, Z).fit(
        maxiter=2, inv_weights=Z.T @ Z / 150, weights_method="hac", wargs={"maxlag": fit.lags}
    )
    assert_allclose(fit.coef, peer.params, rtol=1e-7)
    assert_allclose(fit.se, peer.bse, rtol=1e-6)
    assert_allclose(fit.goodness_of_fit().statistic, peer.jtest()[0], rtol=1e-6)
    assert f"Lags: {fit.lags}." in str(fit)


def test_gmm_weights_by_the_clusters_sums():
    fit = indirect.gmm(instrumented, (Y, X, Z), init=[0, 0], method="iterated", clusters=UNEVEN)
    sums = np.array([np.bincount(UNEVEN, column * (Y - X @ fit.coef)) for column in Z.T])
    weight, slope = np.linalg.inv(30 * np.cov(sums, ddof=0)), Z.T @ X
    assert_allclose(fit.cov, np.linalg.inv(slope.T @ weight @ slope), rtol=1e-6)
    assert_allclose(fit.coef, fit.cov @ slope.T @ weight @ Z.T @ Y, rtol=1e-6)


@pytest.mark.parametrize(("dependence", "kind", "settings"), CASES[:2])
def test_sandwiches(dependence, kind, settings):
    naive = indirect.Auxiliary(lambda beta, row: row[1] * (row[0] - row[1] @ beta), np.zeros(2))
    bridge = same if kind == "HAC" else indirect.Expected(lambda beta, x: x @ beta)
    fit = indirect.fit(naive, (Y, X), init=np.zeros(2), bridge=bridge, **dependence)
    assert_allclose(fit.cov, peer_cov(Y, X, kind, settings), rtol=1e-7)
    update = fit.one_step(lambda beta, y, x: -((y - x @ beta) ** 2) / 2, Y, X)
    assert_allclose(update.cov, peer_cov(Y, X, kind, settings), rtol=1e-7)


@pytest.mark.parametrize(
    ("statistic", "case"),
    [
        (jnp.mean, 0),
        (jnp.mean, 1),
        (jnp.mean, 2),
        (lambda y: np.asarray(y).mean(), 0),
        (indirect.Means(same), 0),
        (indirect.Means(same), 1),
    ],
)
def test_bootstraps_draw_blocks_or_clusters(statistic, case):
    dependence, kind, settings = CASES[case]
    # Sorted, so that rows 30 apart are alike too.
    y = NOISE[:, 0] if case < 2 else np.sort(NOISE[:, 0]).reshape(30, 5).T.ravel()
    fit = indirect.fit(statistic, y, init=0.0, bridge=same, cov="bootstrap", **dependence)
    expected = peer_cov(y, np.ones(150), kind, settings)
    assert expected > 1.7 * y.var() / 150
    assert_allclose(fit.cov, expected, rtol=0.15)


def test_a_cluster_drawn_twice_is_two_to_a_statistic_that_groups():
    frame = pd.DataFrame({"id": [f"c{label}" for label in UNEVEN], "y": NOISE[:, 0]})
    means = frame.groupby("id").y.mean()

    def statistic(data):
        return data.groupby("id").y.mean().mean()

    fit = indirect.fit(statistic, frame, init=0.0, bridge=same, clusters=frame.id, replicates=599)
    assert_allclose(fit.se, means.std(ddof=0) / 30**0.5, rtol=0.08)


def test_a_given_variance_takes_no_clusters():
    with pytest.raises(ab.AutobiasError, match="allow for the dependence itself"):
        indirect.fit(jnp.mean, Y, init=0.0, bridge=same, cov=1.0, clusters=UNEVEN)
    with pytest.raises(ab.AutobiasError, match="Too few clusters: 3"):
        indirect.gmm(instrumented, (Y, X, Z), init=[0, 0], clusters=UNEVEN % 3)
