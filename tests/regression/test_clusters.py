"""Clusters follow the data's rows, and a fit keeps its data whatever the caller does later."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.estimators import Bootstrap, Empirical, Jackknife, Unadjusted

RANDOM = np.random.default_rng(2)
DATA = pd.DataFrame({"x": RANDOM.normal(size=30), "ward": np.arange(30) // 5})
DATA["y"] = RANDOM.poisson(np.exp(1 + DATA.x / 2))
GAPPY = DATA.assign(x=DATA.x.mask(DATA.index == 7)).sort_values("y")
CLEAN = GAPPY.dropna()


def regress(data, method="ml"):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped")
        return ab.regress("y ~ x", data, ab.families.Poisson(), method=method)


def loglik(theta, y, x):
    return y * (theta[0] + theta[1] * x) - jnp.exp(theta[0] + theta[1] * x)


def sandwich_by_hand(coef, data):
    design = np.column_stack([np.ones(len(data)), data.x])
    mean = np.exp(design @ coef)
    scores = pd.DataFrame(design * (data.y.to_numpy() - mean)[:, None])
    sums, inverse = scores.groupby(data.ward.values).sum(), np.linalg.inv(design.T * mean @ design)
    return inverse @ (sums.T @ sums).to_numpy() @ inverse


@settings(max_examples=10)
@given(st.permutations(range(30)), st.sets(st.integers(0, 29), max_size=4))
def test_clusters_follow_their_rows(order, gaps):
    data = DATA.assign(x=DATA.x.mask(DATA.index.isin(gaps))).iloc[order]
    fit, kept = regress(data), data.dropna()
    forms = "ward", DATA.ward, kept.ward[::-1], data.ward.tolist(), kept.ward.to_numpy()
    for clusters in forms:
        found = fit.covariance("sandwich", clusters=clusters)
        assert_allclose(found, sandwich_by_hand(fit.coef, kept), rtol=1e-7)


@pytest.mark.parametrize("clusters", ["ward", DATA.ward], ids=["name", "series"])
def test_every_use_of_clusters_reads_them_alike(clusters):
    for method in (
        Empirical,
        lambda labels: Jackknife(groups=labels, base=Unadjusted(labels)),
        lambda labels: Bootstrap(20, "case", clusters=labels),
    ):
        fit, expected = regress(GAPPY, method(clusters)), regress(CLEAN, method(CLEAN.ward.values))
        assert_allclose(fit.coef, expected.coef)
        assert_allclose(fit.cov, expected.cov)
    found, expected = (
        ab.bootstrap(regress(data), replicates=20, key=0, kind="case", clusters=labels).estimates
        for data, labels in ((GAPPY, clusters), (CLEAN, CLEAN.ward.values))
    )
    assert_allclose(found, expected)


def test_clusters_are_aligned_with_pandas_data_in_fit():
    fit = ab.fit(loglik, CLEAN.y, CLEAN.x, init=np.zeros(2), method=Unadjusted(DATA.ward))
    assert_allclose(fit.cov, sandwich_by_hand(fit.coef, CLEAN), rtol=1e-7)
    with pytest.warns(ab.AutobiasWarning, match="another order"):
        assert_allclose(fit.covariance("sandwich", clusters=CLEAN.ward[::-1]), fit.cov, rtol=1e-7)
    with pytest.raises(ab.AutobiasError, match="Pass the column itself"):
        fit.covariance("sandwich", clusters="ward")


def test_long_cluster_labels_beside_a_gap_stay_apart():
    labels = [
        None if gap else 2**60 + ward for gap, ward in zip(GAPPY.x.isna(), GAPPY.ward, strict=True)
    ]
    data = pl.DataFrame(GAPPY.to_dict("list") | {"ward": labels})
    fit = regress(data)
    for clusters in "ward", data["ward"], labels:
        found = fit.covariance("sandwich", clusters=clusters)
        assert_allclose(found, sandwich_by_hand(fit.coef, CLEAN), rtol=1e-7)


def test_clusters_that_do_not_fit_the_rows_are_explained():
    fit = regress(GAPPY)
    found = fit.covariance("sandwich", clusters=CLEAN.ward.to_numpy())
    assert_allclose(found, sandwich_by_hand(fit.coef, CLEAN), rtol=1e-7)
    for clusters, message in (
        (CLEAN.ward.reset_index(drop=True), "index of clusters does not match"),
        ("wart", "Did you mean 'ward'"),
        (np.arange(5), "data's 30 rows, or of the 29"),
        ([*GAPPY.ward[:-1], None], "missing in row 29"),
    ):
        with pytest.raises(ab.AutobiasError, match=message):
            fit.covariance("sandwich", clusters=clusters)


def test_a_regression_owns_its_frame_and_the_formulas_values():
    data, shift = DATA.copy(), np.array([1.0])
    fit = ab.regress("y ~ I(x - shift[0])", data, ab.families.Poisson(), method="ml")
    expected = fit.covariance("sandwich", clusters=DATA.ward), fit.fitted
    data.loc[:, ["x", "y", "ward"]], shift[0] = 0, 9.0
    assert_array_equal(fit.covariance("sandwich", clusters="ward"), expected[0])
    assert_allclose(fit.predict(DATA).estimate, expected[1])


def _residual_bootstrap(y, x):
    fit = ab.fit(lambda b, y, x: -((y - b * x) ** 2) / 2, y, x, init=0.0, method="unadjusted")
    pair = (lambda b, y, x: y - b * x), (lambda b, r, x: r + b * x)
    return lambda: ab.bootstrap(fit, replicates=5, key=0, kind="residual", residual=pair).estimates


def _empirical_likelihood(y, x):
    fit = ab.el.fit(lambda b, row: row[1] * (row[0] - b * row[1]), (y, x), init=0.0)
    return lambda: fit.test(1.0).statistic


def _quantile(y, x):
    return ab.el.quantile(y, 0.5).confint


@pytest.mark.parametrize("fitting", [_residual_bootstrap, _empirical_likelihood, _quantile])
def test_a_fit_owns_its_arrays(fitting):
    y, x = DATA.y.to_numpy(float, copy=True), DATA.x.to_numpy(copy=True)
    result = fitting(y, x)
    before = np.array(result())
    y += 3
    x *= 2
    assert np.isfinite(before).all()
    assert_array_equal(result(), before)


def poisson_by_statsmodels(data):
    return sm.GLM(data.y, sm.add_constant(data.x), sm.families.Poisson()).fit(tol=1e-13).params


def jackknife_by_hand(labels):
    left = [poisson_by_statsmodels(DATA[labels != label]) for label in labels.unique()]
    return len(left) * poisson_by_statsmodels(DATA) - (len(left) - 1) * np.mean(left, axis=0)


def test_an_update_corrects_the_bias_by_the_fits_clusters():
    bare = ab.fit(loglik, DATA.y, DATA.x, init=np.zeros(2), method="ml")
    for fit in regress(DATA).robust(clusters="ward"), bare.robust(clusters=DATA.ward):
        updated = fit.update(method="jackknife")
        assert_allclose(updated.coef, jackknife_by_hand(DATA.ward), rtol=1e-7)
        pairs = DATA.ward // 2
        assert_allclose(updated.update(clusters=pairs).coef, jackknife_by_hand(pairs), rtol=1e-7)
        own = fit.update(method=Jackknife(clusters=pairs))
        assert_allclose(own.coef, jackknife_by_hand(pairs), rtol=1e-7)
    from_method = regress(DATA, Unadjusted("ward")).update(method="jackknife")
    assert_allclose(from_method.coef, jackknife_by_hand(DATA.ward), rtol=1e-7)


def test_an_empirical_update_takes_its_bias_from_the_variance_between_clusters():
    """The log of a mean m has the bias −var(m) / 2m²."""
    plain = ab.regress("y ~ 1", DATA, ab.families.Poisson(), method="ml").robust(clusters="ward")
    means = DATA.groupby("ward").y.mean()
    expected = np.log(means.mean()) + means.var(ddof=0) / len(means) / 2 / means.mean() ** 2
    assert_allclose(plain.update(method=Empirical(one_step=True)).coef, expected)


def test_a_surveys_update_corrects_by_its_clusters():
    options = {"weights": ab.weights.sampling(1.0 + DATA.index % 3)}
    model = "y ~ x", DATA, ab.families.Poisson()
    fit = ab.regress(*model, method="ml", **options).robust(clusters="ward").update(method="mean")
    assert_allclose(fit.coef, ab.regress(*model, method=Empirical("ward"), **options).coef)


@pytest.mark.slow
def test_a_study_corrects_the_bias_by_the_fits_clusters():
    fit = regress(DATA).robust(clusters="ward")
    y = jnp.asarray(DATA.y, float)
    found = ab.study(
        fit,
        methods="jackknife",
        source=lambda key: y + 0 * jax.random.uniform(key),
        replicates=2,
        key=0,
    )
    assert_allclose(found.estimates["jackknife"][0], jackknife_by_hand(DATA.ward), rtol=1e-5)
