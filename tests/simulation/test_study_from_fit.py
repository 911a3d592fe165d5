"""Studies from a fit, under weights and with fixed parameters, and what they print."""

import json
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.estimators import Empirical, Jackknife
from autobias.results.study import Setting
from tests.estimation.likelihoods import EXPONENTIAL, LINEAR_INIT, TIMES, N, X, Y, measure, poisson
from tests.released.cases import LINEAR, el_mean, linear_fit, rate_fit
from tests.simulation.test_study_guards import Elsewhere

FEW = {"replicates": 8, "key": 0}
COUNTS = np.array([2, 0, 1, 3, 1, 1, 2, 0, 1, 3, 2, 1])
GROUPS = np.array(list("abcd") * 3)
FRAME = pd.DataFrame(
    {"y": np.arange(N) % 5 + 2, "a": X[:, 1], "time": 2 + X[:, 2] ** 2, "k": COUNTS, "g": GROUPS},
    index=np.arange(N)[::-1],
).assign(a=lambda frame: frame.a.mask(frame.index == 9))


def regression(formula, family, **options):
    with pytest.warns(ab.AutobiasWarning, match="Dropped 1 of 12"):
        return ab.regress(formula, FRAME, family, **options)


@cache
def counts_fit():
    family, method = ab.families.Poisson(), Empirical(clusters="g")
    return regression("y ~ a", family, weights="k", offset="log(time)", method=method)


def assert_same(first, second):
    assert first.n == second.n and first.names == second.names
    close = partial(assert_allclose, rtol=1e-10)
    jax.tree.map(close, (first.estimates, first.se), (second.estimates, second.se))


def test_weights_are_rows_written_out():
    def methods(labels):
        return {
            "mean": "mean",
            "clustered": Empirical(labels),
            "jackknife": Jackknife(labels),
            "own": lambda y, x: x.to_numpy().T @ y,
        }

    model, truth = ab.Model(poisson, ab.support.counts), np.array([3.0, 0.2, -0.2])
    x, long = pd.DataFrame(X), pd.DataFrame(np.repeat(X, COUNTS, axis=0))
    expected = ab.study(model, truth, long, methods=methods(GROUPS.repeat(COUNTS)), **FEW)
    for labels in GROUPS, GROUPS.repeat(COUNTS), pd.Series(GROUPS):
        found = ab.study(model, truth, x, weights=COUNTS, methods=methods(labels), **FEW)
        assert_same(found, expected)
    drawn = ab.simulate(model, truth, X, weights=COUNTS, **FEW)
    assert_array_equal(drawn, ab.simulate(model, truth, long, **FEW))
    assert np.any(drawn[:, 0] != drawn[:, 1])
    with pytest.raises(ab.AutobiasError, match="each of the 12 weighted rows"):
        ab.study(model, truth, X, weights=COUNTS, methods=Empirical(GROUPS[1:]), **FEW)


def test_a_regression_gives_its_design_weights_offset_and_method(tmp_path):
    fit, rows = counts_fit(), FRAME.loc[FRAME.index.repeat(COUNTS)].dropna()
    x = {"beta": np.column_stack([np.ones(len(rows)), rows.a]), "offset": np.log(rows.time.values)}
    expected = ab.study(fit.model, fit.params, x, methods=Empirical(rows.g.to_numpy()), **FEW)
    study = partial(ab.study, fit, source=fit, **FEW)
    assert_same(study(), expected)
    assert_same(study(executor=Elsewhere(), checkpoint=tmp_path), expected)
    for labels in FRAME.g.sort_index(), GROUPS:
        assert_same(study(methods=Empirical(labels)), expected)
    means = rows.time * np.exp(x["beta"] @ fit.coef)
    plain = regression("y ~ a", ab.families.Poisson(), weights="k", offset="log(time)", method="ml")
    drawn = ab.simulate(plain, fit.params, replicates=1000, key=0)
    assert np.all(np.abs(drawn.mean(axis=0) - means) < 4 * np.sqrt(means / 1000))
    with (
        pytest.raises(ab.AutobiasError, match="differs in its covariates"),
        pytest.warns(ab.AutobiasWarning, match="Others with a positive weight: 1"),
    ):
        study(weights=COUNTS[[1, 0, *range(2, N)]], checkpoint=tmp_path)


def test_effects_and_tests_of_a_regression():
    fit, options = counts_fit(), {"methods": "ml", "tests": {"flat": "a"}}
    ratio = {"ratio": fit.effect("rate_ratio", "a")}
    source = fit.model, {"beta": np.array([fit.coef[0], 0])}
    study = ab.study(fit, {"a": 0}, quantities=ratio, source=source, **options, **FEW)
    assert_allclose(study.truth, [fit.coef[0], 0, 1])
    assert_allclose(study.estimates["ml"][:, 2], np.exp(study.estimates["ml"][:, 1]))
    assert "Rejection rate" in study.summary()


def test_rows_without_trials_are_not_drawn():
    frame = pd.DataFrame({"y": [1, 0, 2, 3], "m": [2, 0, 9, 4]})
    fit = ab.regress("y ~ 1", frame, ab.families.Binomial(trials="m"), method="ml")
    drawn = ab.simulate(fit, **FEW)
    assert drawn.shape == (8, 3) and np.all(drawn <= [2, 9, 4])
    successes = drawn.sum(axis=1)
    assert_allclose(
        ab.study(fit, **FEW).estimates["ml"][:, 0], np.log(successes / (15 - successes))
    )


def test_fits_without_covariates_give_their_size():
    fit = ab.fit(EXPONENTIAL, TIMES, init=1.0, weights=[7] + [1] * 9, method="ml")
    study, drawn = ab.study(fit, **FEW), ab.simulate(fit, **FEW)
    assert drawn.shape == (8, 16) and study.truth == fit.coef
    assert_allclose(study.estimates["ml"][:, 0], 1 / drawn.mean(axis=1), rtol=1e-6)
    grid = ab.study_grid(fit, n=(10, 16), **FEW)
    assert_same(grid.studies[16, "fit"], study)
    assert grid.summary().count("theta") == 2


def test_a_joint_fit_gives_its_length():
    model = ab.Model(
        lambda mean, y: -jnp.sum((y - mean) ** 2) / 2,
        sample=lambda key, mean, n: mean + jax.random.normal(key, (n,)),
        joint=True,
    )
    fit = ab.fit(model, TIMES, init=1.0, method="ml")
    assert_allclose(ab.simulate(fit, **FEW), ab.simulate(model, TIMES.mean(), n=10, **FEW))
    with pytest.raises(ab.AutobiasError, match="no separate rows to weight"):
        ab.simulate(fit, weights=np.ones(10), **FEW)


@pytest.mark.parametrize(
    "truth",
    [
        {"beta": [1.0, 2.0, 3.0], "variance": 4.0},
        {"variance": 4, "beta[0]": 1, 1: 2, -2: 3},
        [1, 2, 3, 4],
        pd.Series({"variance": 4, "beta[2]": 3, "beta[1]": 2, "beta[0]": 1}),
    ],
)
def test_each_way_to_give_a_truth(truth):
    assert_array_equal(ab.study(linear_fit(), truth, **FEW).truth, [1, 2, 3, 4])


@pytest.mark.slow
def test_a_held_parameter_is_wrong_only_in_the_fits(tmp_path):
    fit, options = linear_fit(), {"methods": "ml", "fixed": {"beta[2]": 0.0}, **FEW}
    study = ab.study(fit, checkpoint=tmp_path, **options)
    omitted = np.linalg.lstsq(X[:, :2], ab.simulate(fit, **FEW).T)[0].T
    assert_allclose(study.estimates["ml"][:, :2], omitted, atol=1e-6)
    assert measure(study, "ml", "bias", "beta[2]") == (-fit.coef[2], 0)
    assert "beta[2]" not in set(study.to_frame().query("measure == 'coverage'").parameter)
    assert "Held fixed, with no intervals: beta[2] = 0." in study.summary()
    held = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, method="ml", fixed={"beta[2]": 0.0})
    assert_same(ab.study(held, fit.params, **FEW), study)
    limits = ab.study(held, intervals="profile", **FEW).limits["ml"]["profile"][:, :, 0]
    assert not limits[:, 2].any() and np.all(np.diff(limits[:, [0, 1, 3]]) > 0)
    assert ab.study(held, fixed={}, **FEW).estimates["ml"][:, 2].all()
    for other in {}, {"beta[2]": 0.1}:
        with pytest.raises(ab.AutobiasError, match="differs in its fixed parameters"):
            ab.study(fit, checkpoint=tmp_path, **options | {"fixed": other})


def test_a_folder_that_does_not_list_fixed_parameters_has_none(tmp_path):
    ab.study(linear_fit(), checkpoint=tmp_path, **FEW)
    manifest = json.loads((tmp_path / "study.json").read_text())
    del manifest["identity"]["fixed parameters"], manifest["revision"]
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    with pytest.raises(ab.AutobiasError, match="differs in its parameters"):
        ab.study(linear_fit(), fixed={"variance": 1.0}, checkpoint=tmp_path, **FEW)


def test_first_order_answers_with_known_parameters():
    known = {"beta[2]": 0.0}
    assert_allclose(ab.bias(LINEAR, LINEAR_INIT, X, fixed=known), [0, 0, 0, -2 / N], atol=1e-9)
    information = np.asarray(ab.fisher(LINEAR, LINEAR_INIT, X, fixed=known))
    assert_allclose(information[:2, :2], X[:, :2].T @ X[:, :2])
    assert not information[2].any()
    split = ab.bias_split(LINEAR, LINEAR_INIT, X, tau=lambda t: t["variance"], fixed=known)
    assert_allclose(split.plugin_bias, -2 / N)
    with pytest.raises(ab.AutobiasError, match="different values for variance"):
        ab.bias(LINEAR, LINEAR_INIT, X, fixed={"variance": 2.0})


def test_an_infinite_estimate_must_be_replaced():
    frame = pd.DataFrame({"y": [0, 0, 4, 5], "a": [1.0, 1, 0, 0], "time": 1.0})
    with pytest.warns(ab.AutobiasWarning):
        fit = ab.regress("y ~ a", frame, ab.families.Poisson(), offset="log(time)", method="ml")
    with pytest.raises(ab.AutobiasError, match=r"no estimate of a .* truth=\{'a'"):
        ab.study(fit, **FEW)
    assert_allclose(ab.study(fit, {"a": 0}, **FEW).truth, [np.log(4.5), 0], atol=1e-4)


def _of_equations():
    model = ab.EstimatingFunction(lambda mean, y: y - mean)
    return ab.fit(model, TIMES, init=1.0, method="unadjusted")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            linear_fit,
            {"weights": ab.weights.frequency(COUNTS / 2)},
            "not whole numbers .* Give counts",
        ),
        (linear_fit, {"weights": COUNTS * 1e15}, "past the limit of 10,000,000"),
        (linear_fit, {"weights": COUNTS[1:]}, "numbers of rows differ"),
        (linear_fit, {"n": 50}, "covariates set the sample size"),
        (linear_fit, {"truth": [1.0, 2.0]}, "shaped like fit.params"),
        (linear_fit, {"truth": {"varience": 1.0}}, "Did you mean 'variance'"),
        (el_mean, {}, "no likelihood to draw from"),
        (_of_equations, {}, "Give study a source"),
        (lambda: EXPONENTIAL, {"n": 5, "methods": "ml"}, "Give the true parameters"),
        (lambda: EXPONENTIAL, {"truth": 1.0, "n": 5}, "Give the methods"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ab.AutobiasError, match=message):
        ab.study(model(), **options, **FEW)


def test_a_fit_that_distrusts_its_model_needs_a_source():
    with pytest.raises(ab.AutobiasError, match=r"robust standard errors.*Give a source="):
        ab.study(rate_fit().robust(), **FEW)
    for call in ab.study, ab.simulate:
        with pytest.raises(ab.AutobiasError, match="has clusters, but its model"):
            call(counts_fit(), **FEW)


def test_the_summary_is_one_table_of_the_frames_figures():
    levels = (0.9, 0.95, 0.99, 0.8, 0.5, 0.6)
    for count in 2, 6:
        options = {"methods": ("ml", "mean"), "levels": levels[:count]}
        study = ab.study(linear_fit(), replicates=100, key=0, **options)
        lines = study.summary().splitlines()
        rows = lines[lines.index(next(line for line in lines if line.startswith("---"))) + 1 :]
        assert len(rows) == 8 and max(map(len, lines)) <= 100
        assert ("Coverage is shown at 90% only" in study.summary()) == (count == 6)
        bias, _, rmse, _, coverage, *_ = (cell.strip("()") for cell in rows[-1].split()[1:])
        errors = study.estimates["mean"][:, 3] - study.truth[3]
        covered = 100 * np.mean(np.abs(errors) < 1.644854 * study.se["mean"][:, 3])
        expected = errors.mean(), np.sqrt(np.mean(errors**2)), covered
        assert_allclose(np.array([bias, rmse, coverage], float), expected, atol=1e-3)


def test_a_study_is_rebuilt_from_plain_data():
    quantities = {"shift": (lambda rate: jnp.square(rate - 1), "corrected", "log")}
    study = ab.study(rate_fit(), 1.0, quantities=quantities, replicates=40, key=0)
    setting, cached = json.loads(
        json.dumps(
            [study._setting, {k: getattr(study, k) for k in ("_out_of_range", "_split_rows")}]
        )
    )
    rebuilt = ab.Study(study._outcomes, study.truth, Setting(*setting))
    vars(rebuilt).update(cached)
    assert rebuilt.summary() == study.summary() and cached["_out_of_range"]
    assert rebuilt.to_frame().equals(study.to_frame())
    assert rebuilt.bias_split().equals(study.bias_split())


def test_new_rows_keep_the_order_of_the_fitted_columns():
    x = pd.DataFrame({"one": 1.0, "a": X[:, 1]})
    fit = ab.fit(lambda beta, y, x: -((y - x @ beta) ** 2) / 2, Y, x, init=np.zeros(2))
    assert_array_equal(ab.simulate(fit, x=x, **FEW), ab.simulate(fit, **FEW))
    with pytest.raises(ab.AutobiasError, match="as they were: one, a"):
        ab.simulate(fit, x=x[["a", "one"]], **FEW)


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
def test_a_singular_covariance_is_a_truth():
    rng = np.random.default_rng(0)
    unit, x = np.arange(60) // 5, np.tile(np.arange(-2.0, 3), 12)
    z = np.c_[np.ones(5), x[:5]]
    noise = rng.normal(size=(12, 5)) @ (np.eye(5) - z @ np.linalg.pinv(z))
    data = {"id": unit, "x": x, "y": rng.normal(size=12)[unit] * (1 + x / 2) + noise.ravel()}
    fit = ab.regress("y ~ x + (x | id)", data, ab.families.Gaussian(), method="ml")
    exact = dict(zip(fit.names[-3:], [4.0, 1.0, 2.0], strict=True))
    for truth in None, exact:
        study = ab.study(fit, truth, replicates=4, key=0)
        *_, dispersion, first, second, both = study.truth
        assert_allclose(both**2, first * second, 1e-4)
        drawn = ab.simulate(fit, truth, replicates=1000, key=0)
        cov = z @ [[first, both], [both, second]] @ z.T + dispersion * np.eye(5)
        assert_allclose(np.cov(drawn.reshape(-1, 5).T), cov, atol=0.03 * cov.max())
        for y, found in zip(drawn, study.estimates["ml"], strict=False):
            assert_allclose(found, fit.update(data=data | {"y": y}).coef, atol=1e-3)


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
def test_a_bare_models_truth_may_be_on_a_bound():
    model = ab.Model(
        lambda extra, y: -(jnp.log1p(extra) + y**2 / (1 + extra)) / 2,
        ab.support.real,
        constraints=ab.support.positive,
    )
    drawn = ab.simulate(model, 0.0, n=20, replicates=40, key=0)
    assert_allclose(drawn.var(), 1, 0.15)
    for source in None, (model, 0.0):
        study = ab.study(model, 0.0, n=20, methods=["ml"], replicates=40, key=0, source=source)
        assert study.truth == 0
        wanted = np.maximum((drawn**2).mean(1) - 1, 0)
        assert_allclose(study.estimates["ml"][:, 0], wanted, atol=1e-5)
    with pytest.raises(ab.AutobiasError, match="constraints"):
        ab.study(model, -0.1, n=20, methods=["ml"], replicates=4, key=0)
