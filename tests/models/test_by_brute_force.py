"""Influence, "empirical" and users' estimators in models whose rows are tied together.

The truth is each likelihood written out in full, and differentiated by JAX.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import autobias as ab
from autobias import families
from autobias.estimators import AdjustedScore, Empirical, Jackknife, Jeffreys, mean_adjustment
from tests.released.test_own_estimators import partly_corrected

pytestmark = pytest.mark.filterwarnings("ignore:Weights are frequencies")

_rng = np.random.default_rng(5)
DATA = pd.DataFrame({"g": np.arange(40) // 4, "x": _rng.normal(size=40), "z": _rng.random(40)})
DATA["y"] = DATA.x + (1 + DATA.z) * 2 * _rng.normal(size=10)[DATA.g] + _rng.normal(size=40)
DATA["time"] = np.ceil(6 * _rng.exponential(size=40) / np.exp(DATA.x / 2))
DATA["died"], DATA["w"] = 1 * (_rng.random(40) < 0.8), _rng.integers(1, 3, 40)
DATA["case"] = 1 * (DATA.groupby("g").time.rank("first") <= 1 + DATA.g % 2)
X = DATA[["x", "z"]].to_numpy()


def cox(data=DATA, ties="breslow", **options):
    return ab.regress("Surv(time, died) ~ x + z", data, families.Cox(ties=ties), **options)


def matched(data=DATA, **options):
    return ab.regress("case ~ x + z", data, families.ConditionalLogit(strata="g"), **options)


def mixed(formula="y ~ x + (1 | g)", data=DATA, **options):
    return ab.regress(formula, data, families.Gaussian(), **options)


def breslow(beta, weights):
    eta, at_risk = X @ beta, DATA.time.to_numpy() >= DATA.time.to_numpy()[:, None]
    totals = at_risk @ (weights * jnp.exp(eta)) + 1e-30
    return (weights * DATA.died.to_numpy()) @ (eta - jnp.log(totals))


def conditional(beta, weights):
    """Each set of four, given its number of cases, among all sixteen outcomes."""
    eta, cases = (X @ beta).reshape(10, 4), DATA.case.to_numpy().reshape(10, 4)
    outcomes = np.array(list(product([0, 1], repeat=4)))
    possible = cases.sum(1)[:, None] == outcomes.sum(1)
    return weights @ ((eta * cases).sum(1) - jnp.log((possible * jnp.exp(eta @ outcomes.T)).sum(1)))


def one_step_hc3(loglik, beta, weights, losses, copies):
    derivatives = jax.jit(lambda w: (jax.grad(loglik)(beta, w), -jax.hessian(loglik)(beta, w)))
    score = derivatives(weights)[0]
    without = [derivatives(weights - lost) for lost in losses]
    steps = np.array([np.linalg.solve(rest, score - left) for left, rest in without])
    return steps.T * copies @ steps


@pytest.mark.parametrize("clusters", [None, "g"])
def test_hc3_of_cox_is_a_step_without_each_unit(clusters):
    fit, weights = cox(weights="w"), DATA.w.to_numpy(float)
    losses = np.eye(40) if clusters is None else np.eye(10)[:, DATA.g] * weights
    truth = one_step_hc3(breslow, fit.coef, weights, losses, weights if clusters is None else 1)
    assert_allclose(fit.robust("HC3", clusters).cov, truth, 1e-8)


def test_hc3_of_matched_sets_is_a_step_without_each():
    fit, pairs = matched(), np.arange(10) // 2
    for clusters, losses in (None, np.eye(10)), (pairs[DATA.g], np.eye(5)[:, pairs]):
        truth = one_step_hc3(conditional, fit.coef, np.ones(10), losses, 1)
        assert_allclose(fit.robust("HC3", clusters).cov, truth, 1e-8)


def test_hc3_of_cox_refuses_a_level_of_one_row():
    fit = cox(DATA.assign(z=1 * (DATA.index == 3)))
    with pytest.raises(ab.AutobiasError, match="leverage is 1 in fitted row 3"):
        fit.robust("HC3")


@pytest.mark.parametrize("clusters", [None, "g"])
def test_the_jackknife_of_cox(clusters):
    labels = DATA.index if clusters is None else DATA.g
    without = [cox(DATA[labels != unit], "efron", method="ml").coef for unit in set(labels)]
    whole, count = cox(ties="efron", method="ml").coef, len(without)
    found = cox(ties="efron", method=Jackknife(clusters=clusters))
    assert_allclose(found.coef, count * whole - (count - 1) * np.mean(without, axis=0), 1e-6)


@pytest.mark.parametrize(
    ("fitter", "loglik", "pooling", "clusters"),
    [
        (cox, breslow, np.eye(40), None),
        (cox, breslow, np.eye(10)[:, DATA.g], "g"),
        (matched, conditional, np.eye(10), None),
    ],
)
def test_empirical_maximises_its_penalised_objective(fitter, loglik, pooling, clusters):
    ones = np.ones(pooling.shape[1])

    def penalised(beta):
        scores = pooling @ jax.jacfwd(jax.grad(loglik, 1))(beta, ones)
        inverse = jnp.linalg.inv(-jax.hessian(loglik)(beta, ones))
        return loglik(beta, ones) - jnp.trace(inverse @ scores.T @ scores) / 2

    fit = fitter(method=Empirical(clusters))
    assert_allclose(jax.jit(jax.grad(penalised))(fit.coef), 0, atol=1e-7)


def test_empirical_with_efrons_ties_and_weights():
    """The sandwich at fixed coefficients is j⁻¹ej⁻¹, from which the penalty follows."""
    repeated = DATA.loc[DATA.index.repeat(DATA.w)]
    fit = cox(ties="efron", method="empirical", weights="w")
    assert_allclose(fit.coef, cox(repeated, "efron", method="empirical").coef, 1e-7)
    eta, time, died = (repeated[c].to_numpy() for c in (["x", "z"], "time", "died"))

    def penalised(beta):
        risk, loglik, scores, information = np.exp(eta @ beta), died @ eta @ beta, 0, 0
        for moment in np.unique(time[died == 1]):
            is_tied = (time == moment) & (died == 1)
            for k in range(is_tied.sum()):
                left = risk * ((time >= moment) - is_tied * k / is_tied.sum())
                chances, loglik = left / left.sum(), loglik - np.log(left.sum())
                gaps = eta - chances @ eta
                scores = scores + (is_tied / is_tied.sum() - chances)[:, None] * gaps
                information = information + gaps.T * chances @ gaps
        return loglik - np.trace(np.linalg.solve(information, scores.T @ scores)) / 2

    best = optimize.minimize(lambda b: -penalised(b), np.zeros(2), jac="3-point", tol=1e-9).x
    assert_allclose(fit.coef, best, atol=1e-6)


def test_leverages_of_a_mixed_model_are_its_hat_values():
    fit = mixed("y ~ x + (1 + z | g)", weights="w")
    rows = DATA.loc[DATA.index.repeat(DATA.w)]
    variance, (a, b, c) = fit.coef[2], fit.coef[-3:]
    x, z = (np.column_stack([np.ones(len(rows)), rows[name]]) for name in "xz")
    is_shared = rows.g.to_numpy() == rows.g.to_numpy()[:, None]
    inverse = np.linalg.inv(is_shared * (z @ [[a, c], [c, b]] @ z.T) + variance * np.eye(len(x)))
    # The residuals are σ²Py, for the projection P of generalised least squares.
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    hats = pd.Series(1 - variance * p.diagonal(), rows.index)
    assert_allclose(fit.leverages, hats.groupby(level=0).sum(), 1e-6)
    each = hats.groupby(level=0).first()
    cooks = (fit.residuals() / (1 - each)) ** 2 * each / (2 * variance)
    assert_allclose(fit.cooks_distance, cooks, 1e-5)


def test_hc3_of_a_mixed_model_is_a_scoring_step_without_each_cluster():
    fit = mixed()
    design, y = np.column_stack([np.ones(40), DATA.x]).reshape(10, 4, 2), DATA.y.to_numpy()

    def law(theta, x):
        return x @ theta[:2], theta[2] * jnp.eye(4) + theta[3]

    def loglik(theta, x, y):
        return jax.scipy.stats.multivariate_normal.logpdf(y, *law(theta, x))

    @jax.jit
    def of_cluster(x, y):
        (mean, cov), inverse = jax.jacfwd(law)(fit.coef, x), jnp.linalg.inv(law(fit.coef, x)[1])
        fisher = mean.T @ inverse @ mean
        fisher += jnp.einsum("ab,bcr,cd,das->rs", inverse, cov, inverse, cov) / 2
        return jax.grad(loglik)(fit.coef, x, y), fisher

    scores, expected = jax.vmap(of_cluster)(design, y.reshape(10, 4))
    for pooling in np.eye(10), np.eye(5)[:, np.arange(10) // 2]:
        total, own = expected.sum(0), np.tensordot(pooling, expected, 1)
        inflated = total @ np.linalg.solve(total - own, (pooling @ scores)[..., None])[..., 0].T
        moves = np.linalg.solve(total, inflated)
        found = fit.robust("HC3", pooling.argmax(0)[DATA.g]).cov
        assert_allclose(found, moves @ moves.T, 1e-6)


class Firth(AdjustedScore):
    name = "own"

    def adjustment(self, moments):
        # This works only on a single problem.
        whole = mean_adjustment(moments)
        return jnp.zeros(len(whole)).at[:].set(whole)


class Shrinking(Jeffreys):
    def adjustment(self, moments):
        return jnp.asarray(super().adjustment(moments))


def absorbed(**options):
    return mixed("y ~ x", absorb="g", **options)


@pytest.mark.parametrize("fitter", [cox, matched, mixed, absorbed])
def test_own_estimators(fitter):
    own, built_in = fitter(method=Firth()), fitter(method="mean")
    assert_allclose(own.to_frame(), built_in.to_frame(), 1e-6)
    limits = [fit.confint(method="score", parameters="x") for fit in (own, built_in)]
    assert_allclose(*limits, 1e-5)
    samples = [ab.bootstrap(fit, replicates=3, key=1, kind="case") for fit in (own, built_in)]
    assert_allclose(*(found.estimates for found in samples), 1e-4)
    assert_allclose(fitter(method=Shrinking()).coef, fitter(method="jeffreys").coef, 1e-6)
    ml, corrected = (fitter(method=method).coef for method in ("ml", "correction"))
    assert_allclose(fitter(method=partly_corrected()).coef, ml + 6 / 40 * (corrected - ml), 1e-6)


def test_own_estimator_in_a_study_and_a_jackknife_of_clusters():
    found = ab.study(mixed(), methods=[Firth(), "mean"], replicates=3, key=0).estimates
    assert_allclose(found["own"], found["mean"], 1e-4)
    assert_allclose(*(mixed(method=Jackknife(base=base)).coef for base in (Firth(), "mean")), 1e-6)


FLAT = DATA.assign(y=DATA.y - 0.95 * (DATA.y - DATA.x).groupby(DATA.g).transform("mean"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("method", ["ml", "mean"])
def test_samples_from_a_variance_of_zero_get_what_a_fit_gets(method):
    fit = mixed(data=FLAT, method=method)
    assert fit.coef[-1] < 1e-7
    drawn = ab.simulate(fit, fit.params, replicates=12, key=0)
    of_model = ab.simulate(fit.model, fit.params, fit.x, replicates=12, key=0)
    assert_allclose(of_model, drawn, atol=1e-4)
    plain = [mixed(data=FLAT.assign(y=y), method=method).coef for y in drawn]
    study = ab.study(fit, fit.params, replicates=12, key=0)
    assert_allclose(study.estimates[method], plain, atol=1e-4)
    assert_allclose(ab.bootstrap(fit, replicates=12, key=0).estimates, plain, atol=1e-4)
    assert np.isfinite(ab.bootstrap(fit, replicates=12, key=0, kind="case").estimates).all()


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_a_median_quantity_beside_a_variance_of_zero():
    found = ab.quantity(mixed(data=FLAT), "x", "median")
    assert_allclose(found.coef, mixed(data=FLAT, method="median").coef[1], 1e-5)


def test_a_jackknife_keeps_refits_on_the_boundary():
    data = FLAT.assign(y=FLAT.y + 4 * (FLAT.g == 0))
    with pytest.warns(ab.AutobiasWarning, match="boundary"):
        without = [mixed(data=data[data.g != g], method="ml").coef for g in range(10)]
    corrected = 10 * mixed(data=data, method="ml").coef - 9 * np.mean(without, axis=0)
    assert_allclose(mixed(data=data, method="jackknife").coef, corrected, atol=1e-5)
