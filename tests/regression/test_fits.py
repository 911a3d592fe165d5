"""Fits, predictions and diagnostics against statsmodels, SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

import autobias as ab
from autobias import families

LIZARDS = ab.datasets.lizards().assign(n=lambda d: d.grahami + d.opalinus)
PERCH = "height + diameter + light + time"


def assert_like_statsmodels(fit, peer, data, scale=1.0):
    np.testing.assert_allclose(fit.predict(data), peer.get_prediction(data).summary_frame(), 1e-6)
    np.testing.assert_allclose(fit.fitted, peer.fittedvalues, 1e-6)
    np.testing.assert_allclose(fit.leverages, peer.get_hat_matrix_diag(observed=False), 1e-6)
    for kind in ("pearson", "deviance"):
        expected = getattr(peer, f"resid_{kind}") / scale**0.5
        np.testing.assert_allclose(fit.residuals(kind), expected, atol=1e-6)


def test_binomial_predictions_and_diagnostics():
    formula = f"grahami + opalinus ~ {PERCH}"
    fit = ab.regress(formula, LIZARDS, families.Binomial(), method="ml")
    peer = smf.glm(formula, LIZARDS, family=sm.families.Binomial()).fit(tol=1e-13)
    assert_like_statsmodels(fit, peer, LIZARDS)
    np.testing.assert_allclose(fit.residuals("score"), fit.residuals() * LIZARDS.n, atol=1e-9)
    assert fit.loglik == pytest.approx(peer.llf) and not fit.separation


def test_gamma_predictions_and_diagnostics():
    formula, data = "time ~ C(lot) * np.log(concentration)", ab.datasets.clotting()
    fit = ab.regress(formula, data, families.Gamma(), method="ml")
    scale = float(fit.params["dispersion"])
    family = sm.families.Gamma(sm.families.links.Log())
    assert_like_statsmodels(
        fit, smf.glm(formula, data, family=family).fit(scale=scale, tol=1e-13), data, scale
    )


def test_every_way_to_write_binomial_counts_agrees():
    data = LIZARDS.assign(share=(LIZARDS.grahami / LIZARDS.n).round(3))
    paired = ab.regress(f"cbind(grahami, n - grahami) ~ {PERCH}", data, families.Binomial())
    for response, family, weights in [
        ("grahami", families.Binomial(trials="n"), None),
        ("grahami / n", families.Binomial(), "n"),
        ("share", families.Binomial(), data.n),
    ]:
        fit = ab.regress(f"{response} ~ {PERCH}", data, family, weights=weights)
        np.testing.assert_allclose(fit.coef, paired.coef, atol=1e-9)
        assert fit.loglik == pytest.approx(paired.loglik)


def test_offsets_give_the_closed_form_rates():
    data = ab.datasets.rats().assign(days=np.arange(48) + 10.0)
    totals = data.groupby("treated").sum()
    rates = (totals.tumours + 0.5) / totals.days
    new = {"treated": [0, 1], "days": [1.0, 1.0]}
    for formula, offset, new_offset in [
        ("tumours ~ treated + offset(log(days))", None, None),
        ("tumours ~ treated", "log(days)", None),
        ("tumours ~ treated", np.log(data.days), [0, 0]),
    ]:
        fit = ab.regress(formula, data, families.Poisson(), offset=offset)
        np.testing.assert_allclose(fit.predict(new, offset=new_offset).estimate, rates)
    with pytest.raises(ab.AutobiasError, match="offset="):
        fit.predict(new)


def test_counts_without_overdispersion_point_to_the_poisson():
    data = ab.datasets.quine().assign(Days=np.arange(146) % 3 + 20)
    with pytest.warns(ab.AutobiasWarning) as caught:
        fit = ab.regress("Days ~ Eth + Sex + Age + Lrn", data, families.NegativeBinomial())
    assert fit.status == ab.Status.BOUNDARY and "Use Poisson" in str(caught[-1].message)


def test_category_probabilities():
    data = ab.datasets.alligators()
    family = families.Multinomial("Fish")
    fit = ab.regress("foodchoice ~ size + lake", data, family, method="ml", weights="freq")
    totals = data.groupby("foodchoice").freq.sum()[fit.categories]
    np.testing.assert_allclose(data.freq @ fit.fitted, totals, rtol=1e-7)
    found = fit.predict({"size": "<=2.3", "lake": "George"})
    np.testing.assert_allclose(found.estimate, special.softmax([0, *fit.params["beta"][:, 0]]))
    assert list(found.category) == fit.categories and (found.lower > 0).all()
    assert fit.leverages.sum() == pytest.approx(20)


def test_censored_weibull_against_direct_maximisation_and_its_closed_form_information():
    rng = np.random.default_rng(3)
    x, limit = rng.normal(size=40), np.r_[np.inf, rng.uniform(0.5, 4, 39)]
    life = np.exp(0.5 + x) * rng.weibull(1.5, 40)
    data = pd.DataFrame({"x": x, "limit": limit, "t": np.minimum(life, limit), "d": life < limit})
    fit = ab.regress("t ~ x", data, families.Weibull("limit"), method="ml")

    def law(theta):
        return stats.weibull_min(1 / theta[2], scale=np.exp(theta[0] + theta[1] * x))

    def deviance(theta):
        return -np.where(data.d, law(theta).logpdf(data.t), law(theta).logsf(data.t)).sum()

    direct = optimize.minimize(deviance, [0, 1, 1], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(fit.coef, direct.x, atol=1e-6)
    # The information on the intercept is the expected number of events over the squared scale.
    events = law(fit.coef).cdf(limit).sum()
    assert np.linalg.inv(fit.cov)[0, 0] == pytest.approx(events / fit.coef[2] ** 2, rel=1e-6)
    imputed = ab.regress("Surv(t, d) ~ x", data, families.Weibull(), method="ml")
    np.testing.assert_allclose(imputed.coef, fit.coef, atol=1e-7)
    np.testing.assert_allclose(imputed.to_frame().se, fit.to_frame().se, rtol=0.05)


def test_a_log_likelihood_becomes_a_family():
    def normal(y, mu, a_variance):
        return jax.scipy.stats.norm.logpdf(y, mu, jnp.sqrt(a_variance))

    family = families.Custom(
        normal, ab.support.real, parameters={"a_variance": ab.support.positive}
    )
    data = ab.datasets.clotting()
    fit = ab.regress("time ~ concentration", data, family)
    peer = smf.ols("time ~ concentration", data).fit()
    assert fit.names == ["Intercept", "concentration", "a_variance"]
    np.testing.assert_allclose(fit.coef, [*peer.params, peer.scale], rtol=1e-7)


def test_the_design_serves_the_engine():
    fit = ab.regress("tumours ~ treated", ab.datasets.rats(), families.Poisson())
    again = ab.fit(pickle.loads(pickle.dumps(fit.model)), fit.y, fit.x, init=fit.params)
    np.testing.assert_allclose(again.coef, fit.coef)
    assert jax.tree.map(lambda leaf: leaf, fit).names == fit.names


def test_predictions_do_not_depend_on_a_columns_origin():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200).round(2)
    data = pd.DataFrame({"x": x, "far": x + 2e7, "y": 1 * (rng.logistic(size=200) < x)})
    near, far = (ab.regress(f"y ~ {name}", data, ab.families.Binomial()) for name in ("x", "far"))
    np.testing.assert_allclose(far.predict(), near.predict(), rtol=1e-6)
