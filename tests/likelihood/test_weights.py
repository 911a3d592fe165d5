"""Frequency, precision and sampling weights, each against its own textbook formulas."""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import autobias as ab
from autobias.classifier import BiasReducedClassifier
from autobias.weights import frequency, precision, sampling

F = ab.families
RNG = np.random.default_rng(0)
N = 60
DATA = pd.DataFrame({"x": RNG.normal(size=N), "w": RNG.uniform(50, 400, N), "g": np.arange(N) // 4})
DATA["y"] = DATA.x + RNG.normal(size=N) + RNG.normal(size=N // 4)[DATA.g]
DATA["event"] = RNG.logistic(size=N) < DATA.x
DATA["time"] = RNG.gamma(3, np.exp(DATA.x / 2))
X = np.column_stack([np.ones(N), DATA.x])
W = DATA.w.to_numpy()
Y = DATA.y.to_numpy()
BREAD = np.linalg.inv(X.T * W @ X)
BETA = BREAD @ (X.T * W) @ Y
RESIDUALS = Y - X @ BETA


def sandwich(clusters):
    scores = pd.DataFrame(X * (W * RESIDUALS)[:, None]).groupby(clusters).sum().to_numpy()
    return BREAD @ scores.T @ scores @ BREAD


def logistic(beta, y, x):
    return y * (x @ beta) - jnp.logaddexp(0, x @ beta)


@cache
def surveyed(method="ml"):
    return ab.regress("y ~ x", DATA, F.Gaussian(), weights=sampling("w"), method=method)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ab.regress("y ~ x", DATA, F.Gaussian(), weights="w"),
        lambda: ab.fit(logistic, DATA.event, X, init=np.zeros(2), weights=W),
        lambda: ab.fisher(logistic, np.zeros(2), X, weights=W),
        lambda: ab.el.mean(Y, weights=W),
        lambda: ab.el.quantile(Y, weights=W),
        lambda: ab.indirect.gmm(lambda mean, y: y - mean, Y, init=0.0, weights=W),
        lambda: ab.scan("y ~ 1", DATA, F.Gaussian(), columns=X[:, 1:], weights="w"),
        lambda: BiasReducedClassifier().fit(X[:, 1:], DATA.event, W / W.sum()),
    ],
)
def test_fractions_must_say_what_they_are(call):
    with pytest.raises(ab.AutobiasError, match=r"not whole.*sampling"):
        call()


def test_stated_frequencies_need_not_be_whole(tmp_path):
    fit = ab.regress("y ~ x", DATA, F.Gaussian(), weights=frequency("w"))
    variance = W @ RESIDUALS**2 / (W.sum() - 2)
    assert_allclose(fit.coef, [*BETA, variance], rtol=1e-7)
    assert_allclose(fit.cov[:2, :2], variance * BREAD, rtol=1e-6)
    fit.save(tmp_path / "fit")
    assert_allclose(ab.load(tmp_path / "fit").update().cov, fit.cov)


def test_precision_weights_give_weighted_least_squares(tmp_path):
    fit = ab.regress("y ~ x", DATA, F.Gaussian(), weights=precision("w"))
    variance = W @ RESIDUALS**2 / (N - 2)
    assert_allclose(fit.coef, [*BETA, variance], rtol=1e-7)
    assert_allclose(fit.cov[:2, :2], variance * BREAD, rtol=1e-6)
    assert (fit.n, fit.df_resid) == (N, N - 2)
    assert fit.deviance == pytest.approx(W @ RESIDUALS**2)
    assert_allclose(fit.residuals("pearson"), RESIDUALS * np.sqrt(W / variance), rtol=1e-6)
    assert_allclose(fit.leverages, W * np.einsum("ij,jk,ik->i", X, BREAD, X), rtol=1e-6)
    assert_allclose(fit.robust("HC0").cov[:2, :2], sandwich(np.arange(N)), rtol=1e-6)
    assert fit.effect("prediction").coef == pytest.approx(np.mean(X @ BETA))
    draws = ab.simulate(fit, replicates=500, key=0)
    assert np.mean(draws.var(axis=0) * W) == pytest.approx(variance, rel=0.03)
    fit.save(tmp_path / "fit")
    again = ab.load(tmp_path / "fit")
    assert again.predict({"x": 1}).estimate.item() == pytest.approx(BETA.sum())
    assert_allclose(again.update().cov, fit.cov)


def test_whole_precisions_are_not_frequencies_and_zeros_and_gaps_leave():
    data = DATA.assign(w=np.r_[0, np.nan, np.arange(N - 2) % 5 + 1])
    with pytest.warns(ab.AutobiasWarning, match="Dropped 1 of"):
        fit = ab.regress("y ~ center(x)", data, F.Gaussian(), weights=precision("w"))
    rest = data[2:]
    slope = np.polyfit(rest.x, rest.y, 1, w=np.sqrt(rest.w), cov=True)
    assert fit.n == N - 2
    assert_allclose([fit.coef[1], fit.cov[1, 1]], [slope[0][0], slope[1][0, 0]], rtol=1e-6)


def test_precision_weights_multiply_a_gammas_shape():
    from scipy.stats import gamma

    w = W / 100
    fit = ab.regress("time ~ x", DATA, F.Gamma(), weights=precision(w), method="ml")

    def deviance(theta):
        shape = w / theta[2]
        return -gamma.logpdf(DATA.time, shape, scale=np.exp(X @ theta[:2]) / shape).sum()

    best = optimize.minimize(deviance, [1, 0, 1], method="Nelder-Mead", options={"xatol": 1e-7})
    assert_allclose(fit.coef, best.x, atol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun)


def test_precision_weights_go_with_absorbed_and_random_effects():
    options = {"weights": precision("w"), "method": "ml"}
    absorbed = ab.regress("y ~ x", DATA, F.Gaussian(), absorb="g", **options)
    dummies = np.column_stack([DATA.x, np.eye(N // 4)[DATA.g]]) * np.sqrt(W)[:, None]
    assert absorbed.coef[0] == pytest.approx(np.linalg.lstsq(dummies, Y * np.sqrt(W))[0][0])
    mixed = ab.regress("y ~ x + (1 | g)", DATA, F.Gaussian(), **options)
    together = DATA.g.to_numpy() == DATA.g.to_numpy()[:, None]
    inverse = np.linalg.inv(np.diag(mixed.coef[2] / W) + mixed.coef[3] * together)
    assert_allclose(mixed.coef[:2], np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ Y), 1e-6)


def test_sampling_weights_have_the_sandwich_of_a_survey():
    fit = surveyed()
    assert_allclose(fit.coef[:2], BETA, rtol=1e-7)
    for cov in fit.cov, fit.robust("HC0").cov, fit.covariance("sandwich"):
        assert_allclose(cov[:2, :2], sandwich(np.arange(N)), rtol=1e-6)
    assert_allclose(fit.robust("HC0", "g").cov[:2, :2], sandwich(DATA.g.to_numpy()), rtol=1e-6)
    assert (fit.n, fit.df_resid) == (N, N - 2)
    assert fit.effect("prediction").coef == pytest.approx(np.average(Y, weights=W))
    assert f"worth {W.sum() ** 2 / (W @ W):.0f} equal ones" in fit.summary()
    samples = ab.bootstrap(fit, replicates=300, key=0)
    assert samples.kind == "case"
    assert_allclose(samples.se[:2], np.sqrt(fit.cov.diagonal()[:2]), rtol=0.2)


def test_sampling_weights_travel_with_the_fit(tmp_path):
    fit = surveyed()
    own = ab.fit(fit.model, fit.y, fit.x, init=fit.params, weights=sampling(1000 * W))
    assert_allclose(own.coef, surveyed("mean").coef, rtol=1e-6)
    fit.save(tmp_path / "fit")
    for each in own, pickle.loads(pickle.dumps(own)), ab.load(tmp_path / "fit"):
        assert_allclose(each.update(method="ml").cov, fit.cov, rtol=1e-5)
        with pytest.raises(ab.AutobiasError, match="sampling weights does not have"):
            each.test("x", "lr")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: surveyed("median"), "rests on the model's distribution"),
        (lambda: ab.study(surveyed(), source=surveyed(), replicates=2, key=0), "Sampling weights"),
        (lambda: ab.bias(logistic, np.zeros(2), X, weights=sampling(W)), "Sampling weights"),
        (lambda: surveyed().covariance("expected"), "is no variance"),
        (lambda: ab.regress("event ~ x", DATA, F.Binomial(), weights=precision("w")), "has none"),
        (lambda: ab.el.mean(Y, weights=precision(W)), "only regress"),
    ],
)
def test_a_kind_is_refused_where_it_has_no_meaning(call, message):
    with pytest.raises(ab.AutobiasError, match=message):
        call()


def test_a_stratum_with_small_weights_is_not_shrunk_away():
    """Each stratum's log odds is corrected as its own 30 rows call for, whatever their weight."""
    first = np.arange(N) < 30
    data = {"y": np.arange(N) % 5 == 0, "first": first, "w": np.where(first, 1, 500)}
    fit = ab.regress("y ~ 0 + first", data, F.Binomial(), weights=sampling("w"))
    assert fit.coef[0] == pytest.approx(fit.coef[1])
    assert fit.coef[0] == pytest.approx(np.log(6.5 / 24.5), abs=0.01)


def test_the_classifier_takes_sampling_weights_of_any_scale():
    def score(beta):
        return X.T @ (W * (DATA.event - expit(X @ beta)))

    classifier = BiasReducedClassifier(method="ml", weight_kind="sampling")
    classifier.fit(X[:, 1:], DATA.event, W / W.sum())
    assert classifier.coef_[0, 0] == pytest.approx(optimize.root(score, [0, 0]).x[1])


def test_el_takes_a_sampled_row_for_one_unit(tmp_path):
    mean = np.average(Y, weights=W)
    fit = ab.el.mean(Y, weights=sampling(W))
    assert fit.coef[0] == pytest.approx(mean)
    assert fit.cov.item() == pytest.approx(np.sum((W * (Y - mean)) ** 2) / W.sum() ** 2)
    product = ab.el.fit(lambda mean, row: row[0] * (row[1] - mean), np.c_[W, Y], init=0.0)
    fit.save(tmp_path / "fit")
    assert_allclose(ab.load(tmp_path / "fit").confint(), product.confint(), rtol=1e-6)


def test_sampling_weights_give_no_criterion(tmp_path):
    surveyed().save(tmp_path / "fit")
    shares = ab.regress("I(time / (1 + time)) ~ x", DATA, F.Binomial(), method="ml")
    for fit in surveyed(), ab.load(tmp_path / "fit"), shares:
        assert "AIC" not in f"{fit.summary()}{ab.compare(fit, fit)}"
        for name in "aic", "bic":
            with pytest.raises(ab.AutobiasError, match="no AIC or BIC"):
                getattr(fit, name)


def test_absorbed_effects_use_up_sampled_residuals():
    options = {"weights": sampling("w"), "method": "ml"}
    fit = ab.regress("y ~ x", DATA, F.Gaussian(), absorb="g", **options)
    centres = DATA[["x", "y"]].mul(W, axis=0).groupby(DATA.g).transform("sum")
    x, y = (
        DATA[["x", "y"]] - centres.div(DATA.w.groupby(DATA.g).transform("sum"), axis=0)
    ).T.values
    slope = (W * x) @ y / (W @ x**2)
    variance = np.sum((W * x * (y - slope * x)) ** 2) / (W @ x**2) ** 2
    assert_allclose([fit.coef[0], fit.cov[0, 0]], [slope, variance * N / (N - N // 4)], 1e-6)
    by_default, by_unit = (
        ab.bootstrap(fit, replicates=9, key=0, **named).estimates
        for named in ({}, {"clusters": "g"})
    )
    assert_allclose(by_default, by_unit)
    with pytest.raises(ab.AutobiasError, match='Use method="ml"'):
        fit.update(method="mean")


def test_random_effects_name_the_weights_that_they_refuse():
    with pytest.raises(ab.AutobiasError, match="no sampling weights"):
        ab.regress("y ~ x + (1 | g)", DATA, F.Gaussian(), weights=sampling(DATA.g + 1))


def test_a_scan_with_sampling_weights_tests_by_the_score():
    found = ab.scan("y ~ 1", DATA, F.Gaussian(), columns=X[:, 1:], weights=sampling("w"))
    assert_allclose(found.to_frame().pvalue, surveyed("mean").test("x", "score").pvalue, 1e-5)


@pytest.mark.parametrize("clusters", [None, "g"])
def test_an_average_prediction_has_the_error_of_the_surveys_own_mean(clusters):
    """With a canonical link and an intercept, the two are one and the same estimator."""
    fit = ab.regress("event ~ x", DATA, F.Binomial(), weights=sampling("w"), method="ml")
    found = (fit.robust("HC0", clusters) if clusters else fit).effect("prediction")
    mean = W @ DATA.event / W.sum()
    moves = (W * (DATA.event - mean) / W.sum()).groupby(DATA.g if clusters else DATA.index).sum()
    assert_allclose([found.coef[0], found.se[0]], [mean, np.linalg.norm(moves)], rtol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(found)).confint(), found.confint())
    with pytest.raises(ab.AutobiasError, match="covariates as known"):
        found.confint(method="percentile")


@pytest.mark.slow
def test_an_average_over_absorbed_effects_has_the_error_of_the_surveys_own_mean():
    fit = ab.regress("y ~ x", DATA, F.Gaussian(), weights=sampling("w"), method="ml", absorb="g")
    moves = W * (Y - W @ Y / W.sum()) / W.sum()
    assert_allclose(fit.robust("HC0").effect("prediction").se, np.linalg.norm(moves), rtol=1e-7)


@pytest.mark.slow
def test_a_risk_ratio_has_the_error_that_its_weights_slopes_give():
    def ratio(w):
        design = np.column_stack([X, DATA.time])
        score = lambda b: design.T @ (w * (DATA.event - expit(design @ b)))  # noqa: E731
        b = optimize.root(score, np.zeros(3), tol=1e-13).x
        return w @ expit(design @ b + b[1]) / (w @ expit(design @ b))

    moves = [(ratio(W * (1 + e)) - ratio(W * (1 - e))) / 2e-4 for e in 1e-4 * np.eye(N)]
    fit = ab.regress("event ~ x + time", DATA, F.Binomial(), weights=sampling("w"), method="ml")
    assert_allclose(fit.effect("risk_ratio", "x").se, np.linalg.norm(moves), rtol=1e-5)


@pytest.mark.parametrize("method", ["mean", "ml"])
def test_separation_under_sampling_weights_is_offered_no_method(method):
    data = {"t": [0] * 5 + [1] * 5, "b": [0] * 5 + [1, 0, 1, 1, 0], "w": [1.5, 2.2, 3, 1, 2.5] * 2}
    with pytest.raises(ab.AutobiasError, match="No method keeps it finite"):
        ab.regress("b ~ t", data, ab.families.Binomial(), weights=sampling("w"), method=method)
