"""Cox's model against coxphf, survival, and its definition summed risk set by risk set."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import autobias as ab
from autobias.families import Cox
from autobias.models.partial.influence import squared_influence
from tests.models.grouped import PEERS, measured, values

VETERAN = ab.datasets.veteran().assign(
    start=lambda d: d.time * (d.age % 3) / 4,
    w=lambda d: 0.5 + d.age % 4 / 2.5,
    off=lambda d: d.karno % 20 / 50,
    centre=lambda d: d.age % 17,
)
LUNG, BREAST = "Surv(time, status) ~ trt + karno + age", "Surv(TIME, CENS) ~ T + N + G + CD"
FIRTH = {
    "cox-breast": (BREAST, ab.datasets.breast(), Cox("breslow")),
    "cox-ties": (LUNG, VETERAN, Cox("breslow")),
    "cox-ties-efron": (LUNG, VETERAN, Cox()),
    "cox-strata": (LUNG, VETERAN, Cox("breslow", "celltype")),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", FIRTH)
def test_firths_estimates_limits_and_tests(name):
    fit, peer = ab.regress(*FIRTH[name]), PEERS[name]
    assert_allclose([fit.coef, fit.se["beta"]], [values(peer[k]) for k in ("estimate", "se")], 1e-7)
    limits = [values(peer[f"profile_{end}95"]) for end in ("lower", "upper")]
    assert_allclose(np.transpose(fit.confint(method="profile")), limits, atol=1e-6)
    assert_allclose(fit.anova("lr")["pvalue"], values(peer["penalised_lr_p"]), 1e-5, 1e-12)


def test_an_infinite_estimate_is_named_and_the_others_are_those_of_the_limit():
    data = ab.datasets.breast()
    with pytest.warns(ab.AutobiasWarning, match="infinite in G"):
        fit = ab.regress(BREAST, data, Cox(), method="ml")
    limit = ab.regress("Surv(TIME, CENS) ~ T + N + CD", data[data.G == 1], Cox(), method="ml")
    assert fit.coef[2] == np.inf
    assert_allclose(np.delete(fit.coef, 2), limit.coef, atol=1e-6)


def test_a_monotone_likelihood_keeps_at_least_the_model_s_error():
    fit = ab.regress(BREAST, ab.datasets.breast(), Cox())
    with pytest.warns(ab.AutobiasWarning, match="separated in G"):
        assert_allclose(fit.robust("HC0").cov[2, 2], fit.cov[2, 2])


@pytest.mark.parametrize("name", [name for name in PEERS if name.startswith("coxph-")])
def test_ml_residuals_robust_errors_and_curves_are_those_of_survival(name):
    peer, options = PEERS[name], {"method": "ml"}
    if name.endswith("all"):
        formula = "Surv(start, time, status) ~ trt + karno + age + offset(off)"
        options["weights"] = ab.weights.frequency("w")
        fit = ab.regress(formula, VETERAN, Cox(peer["ties"], "celltype"), **options)
    else:
        fit = ab.regress(LUNG, VETERAN, Cox(peer["ties"]), **options)
    new = {"trt": [1], "karno": [50], "age": [70], "celltype": [2], "off": [0.1]}
    curve, baseline = fit.survival(new, [20, 50, 100]), fit.baseline_hazard([20, 50, 100])
    found = {
        "estimate": fit.coef,
        "se": fit.se["beta"],
        "loglik": fit.loglik,
        "clustered_se": fit.robust("HC0", "centre").se["beta"],
        "martingale": fit.residuals()[:6],
        "deviance": fit.residuals("deviance")[:6],
        "survival": curve["survival"],
        "survival_se": curve["se"],
        "lower": curve["lower"],
        "upper": curve["upper"],
        "baseline": (baseline.loc[2] if name.endswith("all") else baseline)["cumulative_hazard"],
    }
    for key, value in found.items():
        assert_allclose(value, peer[key], 1e-6, err_msg=key)


def by_definition(beta, data, x, is_efron):
    """The log-likelihood and its information, with a term for each event."""
    eta, loglik, information = x @ beta + data.off.to_numpy(), 0, 0
    for (stratum, time), events in data[data.event == 1].groupby(["stratum", "stop"]):
        at_risk = ((data.stratum == stratum) & (data.start < time) & (data.stop >= time)).to_numpy()
        is_tied, top = data.index.isin(events.index), eta[at_risk].max()
        for k in range(len(events)):
            risk = np.exp(np.where(at_risk, eta - top, -np.inf))
            risk *= 1 - is_efron * is_tied * k / len(events)
            centred = x - risk @ x / risk.sum()
            loglik += eta[is_tied].mean() - top - np.log(risk.sum())
            information += centred.T * risk @ centred / risk.sum()
    return loglik, information


def follow_up(seed, spread=1.0, n=30):
    random = np.random.default_rng(seed)
    stop = random.integers(1, 8, n)
    columns = {"stop": stop, "start": np.maximum(stop - random.integers(1, 9, n), 0)}
    columns |= {"event": 1 * (random.random(n) < 0.7), "stratum": random.integers(0, 2, n)}
    columns |= {name: random.normal(size=n) for name in ("a", "b", "off")}
    columns["off"] += spread * columns["stratum"]
    return pd.DataFrame(columns | {"count": random.integers(0, 4, n)})


TIMED = "Surv(start, stop, event) ~ a + b + offset(off)"


@pytest.mark.quick
@given(st.integers(0, 10**6), st.sampled_from(["efron", "breslow"]), st.sampled_from([0, 900]))
def test_the_fit_maximises_the_penalised_likelihood_as_defined(seed, ties, spread):
    data = follow_up(seed, spread)
    fit, x = ab.regress(TIMED, data, Cox(ties, "stratum")), data[["a", "b"]].to_numpy()

    def penalised(beta):
        loglik, information = by_definition(beta, data, x, ties == "efron")
        return loglik + np.linalg.slogdet(information)[1] / 2

    coef = np.asarray(fit.coef)
    loglik, information = by_definition(coef, data, x, ties == "efron")
    assert_allclose(fit.loglik, loglik, 1e-10)
    assert_allclose(np.linalg.inv(fit.cov), information, 1e-7, 1e-9)
    slopes = [(penalised(coef + h) - penalised(coef - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(slopes, 0, atol=1e-6)


@given(st.integers(0, 10**6), st.sampled_from(["mean", "median", "correction"]))
def test_whole_weights_repeat_rows_and_cutting_follow_up_changes_nothing(seed, method):
    data, family = follow_up(seed, n=50), Cox(strata="stratum")
    assume(data["count"] @ data.event > 30)
    fit = ab.regress(TIMED, data, family, weights="count", method=method)
    repeated = data.loc[data.index.repeat(data["count"])]
    cut = repeated.start + 0.5
    pieces = pd.concat([repeated.assign(stop=cut, event=0), repeated.assign(start=cut)])
    for other in repeated, pieces:
        again = ab.regress(TIMED, other, family, method=method)
        assert_allclose([again.coef, again.se["beta"]], [fit.coef, fit.se["beta"]], 1e-6, 1e-8)


def test_hazard_ratios_and_stored_fits(tmp_path):
    fit = ab.regress(LUNG, VETERAN, Cox(strata="celltype"))
    ratios = fit.effect("hazard_ratio", {"trt": (0, 1), "age": (60, 70)})
    assert_allclose(ratios.coef, np.exp(np.array([1, 10]) * fit.coef[::2]))
    assert_allclose(fit.covariance(), fit.cov, 1e-8)
    fit.save(tmp_path / "cox.ab")
    for again in ab.load(tmp_path / "cox.ab"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(again.survival(VETERAN[:2]), fit.survival(VETERAN[:2]))


def test_a_bootstrap_resamples_cases_and_says_so():
    fit = ab.regress(LUNG, VETERAN, Cox())
    samples = ab.bootstrap(fit, replicates=400, key=0, kind="case")
    assert "case" in str(samples.summary()).lower()
    assert_allclose(samples.se, fit.robust().se["beta"], 0.2)
    with pytest.raises(ab.AutobiasError, match='kind="case"'):
        ab.bootstrap(fit, kind="parametric", replicates=9, key=0)


def test_a_study_takes_its_times_from_a_source():
    fit = ab.regress(LUNG, VETERAN[:40].assign(trt=np.arange(40) % 2), Cox())

    def times(key, theta, x):
        time = jax.random.exponential(key, (40,)) / jax.numpy.exp(x["beta"] @ theta["beta"])
        return jax.numpy.stack([time, time * 0 + 1], 1)

    with pytest.raises(ab.AutobiasError, match="source="):
        ab.study(fit, replicates=9, key=0)
    found = ab.study(fit, source=times, methods=["ml", "mean"], replicates=300, key=0)
    assert abs(measured(found, "mean", "bias")[1]) < abs(measured(found, "ml", "bias")[1])
    assert_allclose(measured(found, "mean", "coverage"), 0.95, atol=0.04)


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        (LUNG, {"status": VETERAN.status + 1}, "status == 2"),
        (LUNG, {"status": 0}, "no events"),
        ("Surv(start, time, status) ~ trt", {"start": VETERAN.time}, "is not after 'start'"),
        (LUNG, {"time": VETERAN.time.mask(VETERAN.age > 75, -9)}, "is negative"),
    ],
)
def test_bad_times_are_named(formula, changes, message):
    with pytest.raises(ab.AutobiasError, match=message):
        ab.regress(formula, VETERAN.assign(**changes), Cox())


def test_times_that_differ_by_rounding_are_tied():
    data = VETERAN.assign(years=(VETERAN.time / 365.25 + VETERAN.age) - VETERAN.age)
    fits = [ab.regress(f"Surv({t}, status) ~ trt + karno", data, Cox()) for t in ("time", "years")]
    assert_allclose(fits[0].coef, fits[1].coef, 1e-9)


def test_a_robust_fit_s_curves_do_not_depend_on_what_was_asked_before():
    rng = np.random.default_rng(0)
    data = {"time": rng.exponential(size=30), "died": np.ones(30), "x": rng.normal(size=30)}
    asked, fresh = (ab.regress("Surv(time, died) ~ x", data, ab.families.Cox()) for _ in range(2))
    plain = asked.survival({"x": [2.0]})
    assert_allclose(asked.robust().survival({"x": [2.0]}), fresh.robust().survival({"x": [2.0]}))
    assert not np.allclose(plain["se"], asked.robust().survival({"x": [2.0]})["se"])


@pytest.mark.parametrize("stored", [np.float64, np.float32])
def test_curves_tie_the_times_that_they_are_asked_for(stored):
    data = follow_up(0).assign(tenths=lambda d: (d.stop * 0.1).astype(stored))
    whole, tenths = (ab.regress(f"Surv({t}, event) ~ a", data, Cox()) for t in ("stop", "tenths"))
    found = tenths.survival({"a": 0}, np.arange(1, 8) / 10)
    assert_allclose(found.survival, whole.survival({"a": 0}, range(1, 8)).survival, 1e-8)


def test_predictions_do_not_depend_on_a_covariate_s_origin():
    fit = ab.regress(LUNG, VETERAN.assign(karno=VETERAN.karno - 1e5), Cox())
    x = VETERAN[["trt", "karno", "age"]] - [0, VETERAN.karno.mean(), VETERAN.age.mean()]
    assert_allclose(fit.predict().estimate, np.exp(x @ fit.coef), 1e-8)


def test_a_sandwich_of_intervals_needs_their_subjects():
    data, formula = follow_up(0), "Surv(start, stop, event) ~ a"
    cut = data.start + 0.5
    pieces = pd.concat([data.assign(stop=cut, event=0), data.assign(start=cut)]).reset_index()
    fit = ab.regress(formula, pieces, Cox())
    for call in (
        fit.robust,
        lambda: fit.covariance("sandwich"),
        lambda: fit.update(method="empirical"),
    ):
        with pytest.raises(ab.AutobiasError, match="column of subjects"):
            call()
    whole = ab.regress(formula, data, Cox()).robust("HC0", np.arange(30))
    assert_allclose(fit.robust("HC0", "index").cov, whole.cov, 1e-6)
    assert ab.regress(formula, data.assign(start=0), Cox()).robust().converged


def test_a_baseline_far_from_the_data_is_scaled_or_refused():
    def shifted(by):
        return ab.regress(
            "Surv(time, status) ~ karno",
            VETERAN.assign(karno=VETERAN.karno + by),
            Cox("breslow"),
            method="ml",
        )

    for by in -15_000, 15_000:
        fit = shifted(by)
        (slope,) = fit.coef
        risks = np.exp(slope * VETERAN.karno)
        events = VETERAN.time[(VETERAN.status == 1) & (VETERAN.time <= 100)]
        at_risk = VETERAN.time.to_numpy() >= events.to_numpy()[:, None]
        steps = 1 / (at_risk @ risks)
        means = at_risk @ (risks * (VETERAN.karno + by)) * steps
        se = np.sqrt(steps @ steps + (steps @ means) ** 2 * fit.cov[0, 0])
        found = fit.baseline_hazard([100.0])[["cumulative_hazard", "se"]].to_numpy()[0]
        assert_allclose(found, np.exp(-slope * by) * np.array([steps.sum(), se]), rtol=1e-6)
    for by in -30_000, 30_000:
        with pytest.raises(ab.AutobiasError, match="Centre the covariates"):
            shifted(by).baseline_hazard()


def _followed(n=24):
    r = np.random.default_rng(1)
    stop = r.integers(2, 9, n)
    columns = {"x": r.normal(size=n), "z": r.normal(size=n), "event": r.random(n) < 0.8}
    groups = {"id": np.arange(n) % 7, "s": np.arange(n) % 2, "w": r.uniform(0.5, 2, n)}
    return pd.DataFrame(columns | groups | {"stop": stop, "start": r.integers(0, stop)})


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("times", ["stop", "start, stop"])
def test_a_robust_curve_s_variance_sums_its_squared_slopes_in_the_clusters_weights(ties, times):
    data = _followed()

    def fit(weights):
        formula = f"Surv({times}, event) ~ x + z"
        return ab.regress(formula, data, Cox(ties, "s"), method="ml", weights=weights)

    def curve(fit):
        return fit.survival({"x": [1, -0.5], "z": 0.3, "s": [0, 1]})

    def moved(step):
        return curve(fit(ab.weights.frequency(data.w * (1 + step))))["survival"]

    steps = [1e-4 * (data.id == cluster) for cluster in range(7)]
    se = np.linalg.norm([(moved(step) - moved(-step)) / 2e-4 for step in steps], axis=0)
    plain, scaled = (fit(ab.weights.frequency(data.w)).robust(k, "id") for k in ("HC0", "HC1"))
    assert_allclose(curve(plain)["se"], se, 1e-4)
    assert_allclose(curve(scaled)["se"], se * scaled.se["beta"][0] / plain.se["beta"][0], 1e-4)
    if times == "stop":
        sampled = fit(ab.weights.sampling(data.w))
        assert_allclose(curve(sampled.robust("HC0", "id"))["se"], se, 1e-4)
        by_row = fit(ab.weights.frequency(data.w)).robust("HC0", np.arange(len(data)))
        ratio = sampled.se["beta"][0] / by_row.se["beta"][0]
        assert_allclose(curve(sampled)["se"], curve(by_row)["se"] * ratio, 1e-6)


@pytest.mark.filterwarnings("ignore:Weights are frequencies")
def test_robust_curves_count_frequencies_as_rows_and_need_two_clusters():
    data = _followed().assign(w=lambda d: d.id % 3)
    settings = {"formula": "Surv(stop, event) ~ x", "family": Cox(strata="s"), "method": "ml"}
    weighted = ab.regress(data=data, weights="w", **settings)
    repeated = ab.regress(data=data.loc[data.index.repeat(data.w)], **settings)
    for clusters in None, "id":
        one, other = (fit.robust("HC0", clusters).baseline_hazard() for fit in (weighted, repeated))
        assert_allclose(one, other, 1e-6)
    with pytest.warns(ab.AutobiasWarning, match="all of one cluster"):
        assert repeated.robust("HC0", "s").baseline_hazard()["se"].isna().all()


def test_squared_influence_keeps_its_digits_where_risks_grow_by_many_orders():
    r = np.random.default_rng(0)
    first, unit, times = r.integers(0, 60, 300), r.integers(0, 9, 300), np.arange(64)[:, None]
    past = first + r.integers(1, 5, 300)
    risk, is_at_risk = np.exp(first + r.normal(size=300)), (first <= times) & (times < past)
    q = np.maximum(is_at_risk @ risk, 1) ** -2
    jump = q[past - 1] ** 0.5
    by_row = (jump * (times == past - 1) - q[:, None] * risk * is_at_risk).cumsum(0)
    found = squared_influence(unit, first, past, np.full(300, 64), jump, risk, q)
    assert_allclose(found, ((by_row @ np.eye(9)[unit]) ** 2).sum(1), 1e-12)
