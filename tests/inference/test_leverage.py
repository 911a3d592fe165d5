"""What one row or cluster alone informs, and clusters that hold or cross a factor's levels."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias import families as F

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (sandwich|case bootstrap) gives",
    "ignore:Of .* refitted",
    "ignore:The quantity has no value",
    "ignore:.*could not be computed",
    "ignore:.*had no standard",
)


def panel(seed=0, units=12, periods=5):
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    x = rng.normal(size=len(unit))
    y = x + rng.normal(size=units)[unit] + rng.normal(size=len(unit))
    return {"id": unit, "period": period, "x": x, "y": y, "t": 1.0 * (unit == 0)}


def times_drawn(data, **options):
    """How often each sample takes each cluster, read from the means of their dummies."""
    sizes = np.bincount(data["id"])
    rows = np.eye(len(sizes))[data["id"]] / sizes
    fit = ab.fit(lambda m, y: -jnp.sum((y - m) ** 2) / 2, rows, init=0.0 * sizes, method="ml")
    shares = ab.bootstrap(fit, kind="case", clusters=data["id"], **options).estimates
    return np.rint(shares * shares.shape[1] / shares.sum(1, keepdims=True)).astype(int)


def written_out(data, times):
    """The sample's rows, with a label of its own for each copy of a cluster."""
    parts = [np.flatnonzero(data["id"] == unit) for unit in np.arange(len(times)).repeat(times)]
    sample = {name: column[np.concatenate(parts)] for name, column in data.items()}
    return sample | {"id": np.arange(len(parts)).repeat(list(map(len, parts)))}


def test_a_case_bootstrap_has_no_error_for_one_treated_cluster(tmp_path):
    fit = ab.regress("y ~ x + t", panel(), F.Gaussian()).robust(clusters="id")
    with pytest.warns(ab.AutobiasWarning, match="case bootstrap gives t no standard error"):
        own = ab.bootstrap(fit, replicates=99, key=0)
    own.save(tmp_path / "samples")
    for samples in own, ab.load(tmp_path / "samples"):
        assert np.isnan(samples.se).tolist() == [False, False, True, False]
        for method in "percentile", "basic", "studentised", "bca":
            assert (
                np.isnan(samples.confint(0.8, method)[:, 0]).tolist() == np.isnan(own.se).tolist()
            )
    limits = fit.quantity(["2 * x", "x + t"]).confint(method="percentile", replicates=99)
    assert np.isnan(limits[:, 0]).tolist() == [False, True]
    assert np.isnan(fit.to_frame(method="percentile", replicates=99).pvalue["t"])


@pytest.mark.parametrize("is_robust", [True, False])
def test_a_replicate_has_the_errors_of_its_fit(is_robust):
    def fitted(data):
        if is_robust:
            return ab.regress("y ~ x + t", data, F.Gaussian()).robust(clusters="id")
        return ab.regress("y ~ x + t", data, F.Gaussian(), method=ab.estimators.Unadjusted("id"))

    data = panel()
    plain = ab.regress("y ~ x + t", data, F.Gaussian())
    asked = {"tests": {"t": "t", "x": "x"}, "quantities": {"sum": "x + t", "twice": "2 * x"}}
    study = ab.study(fitted(data), source=(plain.model, plain.params), replicates=3, key=0, **asked)
    [se], [pvalues] = study.se.values(), study.pvalues.values()
    for y, own in zip(ab.simulate(plain, replicates=3, key=0), se, strict=True):
        errors = fitted(data | {"y": y}).cov.diagonal() ** 0.5
        assert_allclose(own, [*errors, np.nan, 2 * errors[1]], 1e-5)
    assert np.isnan(se[:, 2]).all()
    assert np.isnan(pvalues["t"]).all()
    assert np.isfinite(pvalues["x"]).all()
    assert "alone informs" in " ".join(study.notes)


def least_squares(b, row):
    x = jnp.array([1, row["x"], row["t"]])
    return x * (row["y"] - x @ b)


def with_surplus(b, row):
    return jnp.append(found := least_squares(b, row), row["x"] * found[1])


@pytest.mark.parametrize("clusters", ["id", None])
@pytest.mark.parametrize(
    "call",
    [
        lambda data, **k: ab.el.fit(least_squares, data, **k),
        lambda data, **k: ab.el.fit(with_surplus, data, correction="adjusted", **k),
        lambda data, init, **k: ab.el.test(least_squares, init, data, **k),
        lambda data, **k: ab.indirect.gmm(least_squares, data, **k),
        lambda data, **k: ab.indirect.gmm(with_surplus, data, **k),
        lambda data, **k: ab.indirect.fit(
            ab.indirect.Auxiliary(least_squares, k["init"]), data, bridge=lambda b: b, **k
        ),
    ],
)
def test_equations_that_one_unit_informs_are_refused(call, clusters):
    data = panel()
    data["t"] = data["t"] if clusters else 1.0 * (np.arange(60) == 0)
    with pytest.raises(ab.AutobiasError, match="alone informs"):
        call(data, init=np.zeros(3), clusters=clusters)


def test_a_plain_statistic_that_needs_one_cluster_is_refused():
    def treated_mean(data):
        return (data["t"] * data["y"]).sum() / data["t"].sum()

    with pytest.raises(ab.AutobiasError, match="One cluster alone informs"):
        ab.indirect.fit(treated_mean, panel(), init=0.0, bridge=lambda mean: mean, clusters="id")


def test_an_outlier_or_an_idle_instrument_is_no_leverage_of_one():
    data = panel(units=200)
    data["t"] = 1.0 * (np.arange(1000) == 0)
    data["x"][0], data["y"][0] = 0.5, 2.5

    def equations(b, row):
        return jnp.array([1, row["x"], row["t"]]) * (row["y"] - b * row["x"])

    fit = ab.indirect.gmm(equations, data, init=0.0)
    residuals = data["y"] - fit.coef * data["x"]
    assert_allclose(fit.se, np.linalg.norm(data["x"] * residuals) / np.sum(data["x"] ** 2), 0.01)
    data["y"][1] = 1e8
    assert ab.indirect.gmm(lambda b, row: equations(b, row)[:2], data, init=0.0).converged


def test_a_lone_cluster_is_seen_through_absorbed_periods():
    data = panel()
    absorbed = ab.regress("y ~ x + t", data, F.Gaussian(), absorb="period").robust("HC0", "id")
    x = np.c_[data["x"], data["t"], np.eye(5)[data["period"]]]
    inverse = np.linalg.pinv(x)
    moves = inverse[0] * (data["y"] - x @ inverse @ data["y"]) @ np.eye(12)[data["id"]]
    assert_allclose(absorbed.se["beta"], [np.linalg.norm(moves), np.nan])


@pytest.mark.parametrize("method", ["ml", "mean"])
@pytest.mark.parametrize(
    ("formula", "absorb", "plain"),
    [("n ~ x + C(id)", None, "n ~ x + C(id)"), ("n ~ x", "period", "n ~ x + C(period)")],
)
def test_each_sample_is_the_fit_of_its_clusters_written_out(formula, absorb, plain, method):
    data = {name: np.delete(column, [1, 6, 11, 12, 19]) for name, column in panel().items()}
    data["n"] = np.exp(data["y"] / 2)
    options = {"replicates": 3, "key": 0}
    fit = ab.regress(formula, data, F.Gamma(), absorb=absorb, method=method)
    samples = ab.bootstrap(fit.robust(clusters="id"), **options)
    common = [name for name in fit.names if name != "Intercept" and "C(" not in name]
    is_common = np.isin(fit.names, common)
    assert np.isnan(samples.se).tolist() == (~is_common).tolist()
    assert_allclose(samples.to_frame(0.5).estimate, fit.coef, 1e-6)
    for found, times in zip(samples.estimates, times_drawn(data, **options), strict=True):
        again = ab.regress(plain, written_out(data, times), F.Gamma(), method=method)
        assert_allclose(found[is_common], again.to_frame().estimate[common], 1e-4)
