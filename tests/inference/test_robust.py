"""Robust covariances, influence, and fractional responses."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import autobias as ab
from tests.results.data import DATA, F, regress

KINDS = ["HC0", "HC1", "HC3"]
PROBIT = sm.families.Binomial(sm.families.links.Probit())


@pytest.mark.quick
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["ml", "mean"])
def test_linear_model_agrees_with_statsmodels(kind, method):
    fit = regress("size ~ g + x", F.Gaussian, method).robust(kind)
    theirs = smf.ols("size ~ g + x", DATA).fit(cov_type=kind)
    assert_allclose(fit.cov[:4, :4], theirs.cov_params(), rtol=1e-6)
    assert_allclose(fit.confint()[:4], theirs.conf_int(), rtol=1e-6)
    assert_allclose(fit.predict(DATA[:5]).se, theirs.get_prediction(DATA[:5]).se_mean, rtol=1e-6)
    assert_allclose(
        fit.anova().statistic["g"], theirs.wald_test_terms(scalar=True).table.statistic["g"]
    )
    assert f"robust ({kind})" in fit.summary()


def test_clusters_agree_with_statsmodels():
    fit, model = (
        regress("event ~ g + x", F.Binomial("probit")),
        smf.glm("event ~ g + x", DATA, family=PROBIT),
    )
    assert_allclose(
        fit.robust("HC0").cov, model.fit(method="newton", cov_type="HC0").cov_params(), rtol=1e-6
    )
    for kind in "HC0", "HC1":
        options = {"groups": DATA.site.to_numpy(), "use_correction": kind == "HC1"}
        theirs = model.fit(method="newton", cov_type="cluster", cov_kwds=options)
        robust = fit.robust(kind, "site")
        assert_allclose(robust.cov, theirs.cov_params(), rtol=1e-6)
    slope, margins = robust.effect("marginal", "x").to_frame(), theirs.get_margeff()
    known = margins.margeff[-1], margins.margeff_se[-1], margins.pvalues[-1]
    assert_allclose(slope[["estimate", "se", "pvalue"]].iloc[0], known, rtol=1e-5)
    assert_allclose(fit.cov, regress("event ~ g + x", F.Binomial("probit")).cov)


def test_hc3_of_a_linear_model_is_the_jackknife():
    fit = regress("size ~ g + x", F.Gaussian)
    whole = smf.ols("size ~ g + x", DATA).fit().params
    moves = np.array(
        [smf.ols("size ~ g + x", DATA[DATA.site != s]).fit().params - whole for s in range(12)]
    )
    assert_allclose(fit.robust("HC3", DATA.site[::-1]).cov[:4, :4], moves.T @ moves, rtol=1e-6)
    assert_allclose(
        fit.robust("HC3", np.arange(120)).cov, fit.robust("HC3").cov, rtol=1e-8, atol=1e-12
    )


def test_hc3_of_estimating_functions_and_of_one_sample():
    x, y = np.column_stack([np.ones(120), DATA.x]), DATA["size"].to_numpy()
    equations = ab.EstimatingFunction(lambda beta, y, x: x * (y - x @ beta))
    fit = ab.fit(equations, y, x, init=np.zeros(2), method="unadjusted")
    assert_allclose(fit.robust("HC3").cov, sm.OLS(y, x).fit(cov_type="HC3").cov_params(), rtol=1e-6)
    rate = ab.fit(lambda mean, y: -jnp.log(mean) - y / mean, DATA.z, init=1.0, method="ml")
    assert_allclose(rate.robust("HC3").cov, DATA.z.var() / 119, rtol=1e-6)
    assert_allclose(rate.robust("HC1").cov, DATA.z.var() / 120, rtol=1e-6)


@pytest.mark.parametrize("clusters", [None, "site"])
def test_frequencies_are_repeated_rows(clusters):
    rows = DATA.loc[DATA.index.repeat(DATA.w)]
    weighted, repeated = (
        regress("count ~ g + x", F.Poisson, weights="w"),
        regress("count ~ g + x", F.Poisson, data=rows),
    )
    for kind in KINDS:
        assert_allclose(
            weighted.robust(kind, clusters).cov, repeated.robust(kind, clusters).cov, rtol=1e-6
        )
    assert_allclose([weighted.deviance, weighted.df_resid], [repeated.deviance, repeated.df_resid])
    assert_allclose(weighted.cooks_distance[rows.index], repeated.cooks_distance, rtol=1e-6)
    assert weighted.cooks_distance[DATA.w == 0].isna().all()


@pytest.mark.parametrize(
    ("formula", "ours", "theirs"),
    [
        ("event ~ g + x", F.Binomial("probit"), PROBIT),
        ("count ~ g + x", F.Poisson(), sm.families.Poisson()),
        ("size ~ g + x", F.Gaussian(), sm.families.Gaussian()),
    ],
)
def test_deviance_and_cooks_distance(formula, ours, theirs):
    # For normal errors, mean bias reduction has the usual estimate of the variance.
    fit = regress(formula, ours, "mean" if formula.startswith("size") else "ml")
    peer = smf.glm(formula, DATA, family=theirs).fit(tol=1e-13)
    assert_allclose([fit.deviance, fit.df_resid], [peer.deviance, peer.df_resid], rtol=1e-8)
    distances = peer.get_influence(observed=False).cooks_distance[0]
    assert_allclose(fit.cooks_distance, distances, rtol=1e-5)
    assert fit.cooks_distance.index.equals(DATA.index)


def test_what_a_robust_fit_refuses_and_resamples():
    plain = regress("event ~ g + x")
    fit = plain.robust("HC1", "site")
    for call in [
        lambda: fit.test("x", "lr"),
        lambda: fit.anova("score"),
        lambda: fit.summary(method="profile"),
        lambda: fit.quantity("x").confint(method="profile"),
        lambda: ab.bootstrap(fit, replicates=9, key=0, kind="parametric"),
    ]:
        with pytest.raises(ab.AutobiasError, match="ignore this fit's HC1"):
            call()
    samples = ab.bootstrap(plain, replicates=99, key=1, kind="case", clusters="site")
    assert_allclose(fit.confint(method="percentile", replicates=99, key=1), samples.confint())
    with pytest.raises(ab.AutobiasError, match="2 clusters can test at most 1"):
        plain.robust("HC0", "h").test("g")
    with pytest.raises(ab.AutobiasError, match="leverage is 1"):
        plain.robust("HC3", "g")
    with pytest.raises(ab.AutobiasError, match="Choose from 'HC0'"):
        plain.robust("HC2")


def test_fractional_responses():
    theirs = smf.glm("share ~ g + x", DATA, family=sm.families.Binomial())
    fit, robust = regress("share ~ g + x"), theirs.fit(tol=1e-13, cov_type="HC0")
    assert_allclose([*fit.coef, fit.deviance], [*robust.params, robust.deviance], rtol=1e-6)
    assert not fit.notes
    assert_allclose(fit.update("event ~ .").cov, regress("event ~ g + x").cov)
    with pytest.raises(ab.AutobiasError, match="fractional response"):
        fit.test("x", "lr")
    for found in fit, regress("share ~ g + x", method="unadjusted"):
        assert_allclose(found.cov, robust.cov_params(), rtol=1e-6)
    assert regress("share ~ g + x", method="empirical").converged
    with pytest.raises(ab.AutobiasError, match='method="empirical"'):
        regress("share ~ g + x", method="mean")
    data = DATA.assign(
        n=DATA.w + 1.0, s=DATA.share * (DATA.w + 1), f=(1 - DATA.share) * (DATA.w + 1)
    )
    peer = smf.glm("s + f ~ x", data, family=sm.families.Binomial()).fit(tol=1e-13)
    for found in [
        regress("share ~ x", method="unadjusted", data=data, weights="n"),
        regress("cbind(s, f) ~ x", method="unadjusted", data=data),
        regress("s ~ x", F.Binomial(trials="n"), "unadjusted", data),
    ]:
        assert_allclose(found.coef, peer.params, rtol=1e-6)


def test_a_fractional_response_never_gets_the_binomial_variance_unasked():
    fit = regress("share ~ g + x", method="empirical")
    for call in [
        lambda: fit.confint(method="profile"),
        lambda: fit.anova("lr"),
        lambda: fit.test("x", "rstar"),
        lambda: ab.bootstrap(fit, replicates=9, key=0, kind="parametric"),
    ]:
        with pytest.raises(ab.AutobiasError, match="fractional response"):
            call()
    for method in "score", "percentile":
        assert_allclose(np.diff(fit.confint(method=method)), np.diff(fit.confint()), rtol=0.15)


def test_sandwiches_under_separation_weights_and_a_methods_clusters():
    with pytest.warns(ab.AutobiasWarning, match="separated in NV"):
        fit = regress("HG ~ NV + EH", method="mean", data=ab.datasets.endometrial()).robust()
    assert "separated in NV" in str(ab.compare(fit)).replace("\n", " ")
    weighted = regress("count ~ g + x", F.Poisson, weights=ab.weights.frequency("z"))
    assert "weights.sampling" in weighted.robust("HC0").notes[-1]
    model = smf.glm("count ~ g + x", DATA, family=sm.families.Poisson(), var_weights=DATA.z)
    expected = model.fit(tol=1e-13, cov_type="HC0").cov_params()
    assert_allclose(weighted.robust("HC0", np.arange(120)).cov, expected, rtol=1e-6)
    assert_allclose(weighted.update(weights=ab.weights.sampling("z")).cov, expected, rtol=1e-6)
    clustered = regress("count ~ g + x", F.Poisson, ab.estimators.Unadjusted("site"))
    assert_allclose(clustered.robust("HC0").cov, clustered.cov)


@pytest.mark.parametrize("method", ["mean", "ml"])
def test_a_meta_regression_has_the_sandwich_of_weighted_least_squares(method):
    data = ab.datasets.bcg().assign(third=np.arange(13) % 3 == 0)
    fit = regress("yi ~ ablat + third", F.MetaAnalysis("vi"), method, data)
    peer = smf.wls("yi ~ ablat + third", data, weights=1 / (data.vi + fit.coef[-1]))
    expected = peer.fit(cov_type="HC0").bse[fit.names[:2]]
    assert_allclose(fit.robust("HC0").se["beta"][:2], expected, rtol=1e-6)


def test_a_variance_beside_many_coefficients_has_a_sandwich():
    """With half as many as rows, the observed information at RSS / df is zero."""
    fit = regress("size ~ g + x", F.Gaussian, "mean", DATA[:8])
    squares = fit.residuals() ** 2 - fit.coef[-1]
    assert_allclose(fit.robust("HC0").cov[-1, -1], squares @ squares / 8**2, rtol=1e-6)


def test_a_scan_of_shares_has_the_sandwich_too():
    found = ab.scan("share ~ x", DATA, F.Binomial(), columns=DATA[["z"]], method="ml", test="wald")
    assert_allclose(
        found.to_frame().se, regress("share ~ x + z", method="unadjusted").se["beta"][2]
    )


@pytest.mark.parametrize(("cut", "clusters"), [(1, None), (6, "arm")], ids=["row", "cluster"])
def test_one_unit_in_each_arm_shows_no_variance(cut, clusters):
    data = {"y": np.random.default_rng(0).normal(size=12), "arm": np.arange(12) < cut}
    fit = ab.regress("y ~ 0 + arm", data, F.Gaussian())
    with pytest.warns(ab.AutobiasWarning, match=r"arm\[True\] no standard error"):
        se = fit.robust("HC0", clusters).se["beta"]
    others = data["y"][cut:]
    assert_allclose(se, [np.nan if clusters else others.std() / len(others) ** 0.5, np.nan])


def by_least_squares(x, y, clusters):
    inverse = np.linalg.pinv(x)
    moves = (inverse * (y - x @ inverse @ y)) @ np.eye(clusters.max() + 1)[clusters]
    return moves @ moves.T


def lone_data():
    rng = np.random.default_rng(1)
    data = {"x": rng.normal(size=48), "id": np.arange(48) // 4, "w": rng.uniform(1, 4, 48)}
    return data | {"y": data["x"] + rng.normal(size=48), "first": 1.0 * (data["id"] == 0)}


@pytest.mark.filterwarnings("ignore:The sandwich gives", "ignore:The test of")
def test_only_what_one_cluster_informs_loses_its_error(tmp_path):
    data = lone_data()
    cov = by_least_squares(np.c_[np.ones(48), data["x"], data["first"]], data["y"], data["id"])
    own = ab.regress("y ~ x + first", data, F.Gaussian()).robust("HC0", "id")
    own.save(tmp_path / "fit")
    for fit in own, ab.load(tmp_path / "fit"):
        assert_allclose(fit.se["beta"], [*cov.diagonal()[:2] ** 0.5, np.nan])
        assert_allclose(fit.predict({"x": 0, "first": [0, 1]}).se, [cov[0, 0] ** 0.5, np.nan])
        assert_allclose(fit.quantity(["2 * x", "x + first"]).se, [2 * cov[1, 1] ** 0.5, np.nan])
        assert_allclose(fit.anova().statistic, [fit.coef[1] ** 2 / cov[1, 1], np.nan])
        with pytest.raises(ab.AutobiasError, match="alone informs"):
            fit.test("first")
    assert np.isnan(own.covariance("sandwich")[2]).all()
    assert np.isfinite(own.robust("HC0", np.arange(48) % 12).cov).all()


@pytest.mark.filterwarnings("ignore:The sandwich gives")
def test_a_slope_beside_its_clusters_dummies_keeps_its_error():
    data = lone_data()
    cov = by_least_squares(np.c_[data["x"], np.eye(12)[data["id"]]], data["y"], data["id"])
    fit = ab.regress("y ~ x + C(id)", data, F.Gaussian()).robust("HC0", "id")
    assert_allclose(fit.se["beta"], [np.nan, cov[0, 0] ** 0.5, *[np.nan] * 11])


def test_a_lone_sampled_row_has_no_error():
    data = lone_data() | {"first": np.arange(48) == 0}
    with pytest.warns(ab.AutobiasWarning, match="alone informs"):
        fit = ab.regress(
            "y ~ 0 + first", data, F.Gaussian(), weights=ab.weights.sampling("w"), method="ml"
        )
    y, w = data["y"][1:], data["w"][1:] / data["w"][1:].sum()
    assert_allclose(fit.se["beta"], [np.linalg.norm(w * (y - w @ y)), np.nan])
