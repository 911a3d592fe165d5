"""A bootstrap on an executor or from a checkpoint is the plain bootstrap."""

import json
import multiprocessing
import shutil
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.estimators import Bootstrap, Empirical, Jeffreys
from autobias.io.checkpoint import Checkpoint
from tests.estimation.likelihoods import EXPONENTIAL, LINEAR_INIT, TIMES, X, Y, linear

STORED = Path(__file__).parents[1] / "reference" / "bootstrap-1"
GROUPS = np.arange(12) % 6
RESIDUAL = (lambda t, y, x: y - x @ t["beta"], lambda t, r, x: r + x @ t["beta"])
FRAME = pd.DataFrame({"y": Y, "year": 2000 + X[:, 1] / 4, "g": GROUPS.astype(str)})


class Unpickling(Executor):
    """Builds the job from its pickle as a worker does, without the wait for a process."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def fit(y=Y, x=X, **options):
    return ab.fit(linear, y, x, init=LINEAR_INIT, **options)


def boot(fitted, replicates=24, **options):
    return ab.bootstrap(fitted, replicates=replicates, **{"key": 0} | options)


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def assert_same(found, expected):
    assert_array_equal(found.status, expected.status)
    assert found.notes == expected.notes
    assert_allclose(found.estimates, expected.estimates, rtol=1e-6, atol=1e-9)
    for method in ("studentised", "bca"):
        assert_allclose(found.confint(0.8, method), expected.confint(0.8, method), 1e-6, 1e-9)


def weighted():
    return fit(weights=1 + GROUPS % 3, fixed={"beta[2]": -0.5})


def regression():
    family, method = ab.families.Gaussian(), Empirical(clusters="g")
    return ab.regress("y ~ year + I(year**2)", FRAME, family, method=method)


CASES = {
    "parametric": (weighted, {}),
    "case": (weighted, {"kind": "case"}),
    "levels": (weighted, {"kind": "residual"}),
    "own residuals": (weighted, {"kind": "residual", "residual": RESIDUAL}),
    "clusters by name, ill-conditioned": (regression, {"kind": "case", "clusters": "g"}),
    "resampling method": (lambda: fit(method=Bootstrap(4, "residual", 0, RESIDUAL), key=3), {}),
}


@pytest.mark.filterwarnings("ignore:.*samples")
@pytest.mark.parametrize("case", CASES)
def test_every_kind_goes_to_workers_and_comes_back_from_a_folder(case, tmp_path):
    fitted, options = CASES[case][0](), CASES[case][1]
    expected = boot(fitted, **options)
    assert_same(boot(fitted, executor=Unpickling(), checkpoint=tmp_path, **options), expected)
    before = contents(tmp_path)
    assert_same(boot(fitted, checkpoint=tmp_path, **options), expected)
    assert contents(tmp_path) == before


def test_infinite_estimates_and_those_on_a_boundary_are_kept(tmp_path):
    binary = {"y": [0, 0, 1, 0, 1, 0, 1, 1], "x": np.arange(8.0)}
    logistic = ab.regress("y ~ x", binary, ab.families.Binomial(), method="ml")
    model = ab.Model(linear, constraints={"beta[0]": ab.support.positive})
    near_zero = ab.fit(model, Y - fit().coef[0] + 0.05, X, init=LINEAR_INIT | {"beta": np.ones(3)})
    for fitted, status in (logistic, ab.Status.INFINITE), (near_zero, ab.Status.BOUNDARY):
        with pytest.warns(ab.AutobiasWarning, match="infinite|boundary"):
            found, expected = boot(fitted, checkpoint=tmp_path / status.name), boot(fitted)
        assert (found.status == status).sum() > 2
        assert_same(found, expected)


@pytest.mark.slow
def test_threads_processes_and_a_cluster():
    from distributed import Client, LocalCluster

    # The workers cannot import the tests, so the model goes by value.
    model = ab.Model(lambda rate, y: jnp.log(rate) - rate * y, ab.support.positive)
    fitted = ab.fit(model, TIMES, init=1.0)
    expected = boot(fitted, kind="case")
    settings = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with (
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes,
        LocalCluster(host="127.0.0.1", protocol="tcp", processes=False, **settings) as cluster,
        Client(cluster) as client,
    ):
        for executor in threads, processes, client:
            assert_same(boot(fitted, kind="case", executor=executor), expected)


def test_a_checkpoint_resumes_after_an_interrupt_and_extends(tmp_path, monkeypatch):
    fitted, store = fit(), Checkpoint.store

    def store_and_interrupt(*arguments):
        store(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "store", store_and_interrupt)
        boot(fitted, checkpoint=tmp_path, executor=Unpickling())
    before = contents(tmp_path)
    assert len(before) == 2
    for replicates in (24, 40, 10):
        assert_same(boot(fit(), replicates, checkpoint=tmp_path), boot(fitted, replicates))
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.filterwarnings("ignore:.*samples")
@pytest.mark.parametrize(
    ("of_fit", "options", "cause"),
    [
        ({"y": Y + 1e-9}, {}, "responses"),
        ({"x": 2 * X}, {}, "covariates"),
        ({"weights": 1 + GROUPS}, {}, "weights"),
        ({"fixed": {"beta[2]": 0.0}}, {}, "fixed parameters"),
        ({"method": "ml"}, {}, "method"),
        ({"method": Jeffreys(0.6)}, {}, "the fit, its model or its method has changed"),
        ({}, {"key": 1}, "key"),
        ({}, {"kind": "parametric", "clusters": None}, "kind"),
        ({}, {"clusters": GROUPS[::-1] // 2}, "clusters"),
        ({}, {"clusters": None}, "clusters"),
    ],
)
def test_another_bootstraps_folder_is_refused_and_untouched(tmp_path, of_fit, options, cause):
    same = {"kind": "case", "clusters": GROUPS, "checkpoint": tmp_path}
    boot(fit(method="jeffreys"), **same)
    before = contents(tmp_path)
    cause = cause if "changed" in cause else f"a bootstrap that differs in its {cause}"
    with pytest.raises(ab.AutobiasError, match=f"{cause}.*left untouched"):
        boot(fit(**{"method": "jeffreys"} | of_fit), **same | options)
    assert contents(tmp_path) == before


def test_a_changed_closure_is_noticed_though_no_result_shows_it(tmp_path):
    cap = np.array([1e3, 1e3])

    def capped(rate, y):
        return jnp.log(rate) - rate * jnp.minimum(y, cap.min())

    def run(fitted, **options):
        residual = (lambda rate, y: y, lambda rate, r: jnp.minimum(abs(r) + 1, limit))
        return boot(fitted, kind="residual", residual=residual, **options)

    limit, first = 1e3, ab.fit(capped, TIMES, init=1.0, method="unadjusted")
    expected = run(first, checkpoint=tmp_path)
    cap *= 2
    with pytest.raises(ab.AutobiasError, match="bootstrap that differs in its model"):
        run(ab.fit(capped, TIMES, init=1.0, method="unadjusted"), checkpoint=tmp_path)
    # The first fit is still what it was, for a worker too.
    assert_same(run(first, checkpoint=tmp_path), expected)
    cap[:] = np.nan
    assert_same(run(first, executor=Unpickling()), expected)
    limit = 2e3
    with pytest.raises(ab.AutobiasError, match="bootstrap that differs in its residual"):
        run(first, checkpoint=tmp_path)


def test_studies_and_bootstraps_refuse_each_others_folders(tmp_path):
    study = Path(shutil.copytree(STORED.with_name("checkpoint-1"), tmp_path / "study"))
    bootstrap = Path(shutil.copytree(STORED, tmp_path / "bootstrap"))
    before = contents(study), contents(bootstrap)
    options = {"n": 5, "methods": "ml", "replicates": 2, "key": 0, "checkpoint": bootstrap}
    with pytest.raises(ab.AutobiasError, match="from a study, not a bootstrap"):
        boot(fit(), checkpoint=study)
    with pytest.raises(ab.AutobiasError, match="from a bootstrap, not a study"):
        ab.study(EXPONENTIAL, 1.0, **options)
    with pytest.raises(ab.AutobiasError, match="a single bootstrap's"):
        ab.study_grid(EXPONENTIAL, [1.0], **options)
    assert (contents(study), contents(bootstrap)) == before


def test_what_cannot_be_sent_or_bootstrapped_says_why():
    lock = threading.Lock()
    fitted = ab.fit(lambda rate, y: lock and jnp.log(rate) - rate * y, TIMES, init=1.0)
    with pytest.raises(ab.AutobiasError, match="The bootstrap cannot be sent"):
        boot(fitted, kind="case", executor=Unpickling())
    with pytest.raises(ab.AutobiasError, match="in their own methods"):
        boot(ab.quantity(fitted, jnp.log))


def stored_bootstrap(folder, replicates):
    """The call that made the stored checkpoint. Neither it nor that folder may ever change."""
    fitted = ab.fit(
        lambda theta, y, x: stats.norm.logpdf(y, theta[0] + theta[1] * x, theta[2]),
        [1.5, 1.0, 4.5, 3.0, 6.5, 5.0, 6.0, 9.5],
        np.arange(1.0, 9.0),
        init=[0.0, 0.0, 1.0],
        method="ml",
        fixed={"theta[0]": 0.25},
    )
    return ab.bootstrap(fitted, replicates=replicates, key=7, checkpoint=folder)


@pytest.mark.quick
def test_a_checkpoint_of_format_1_opens_whole(tmp_path):
    folder = Path(shutil.copytree(STORED, tmp_path / "copy"))
    before, found = contents(folder), stored_bootstrap(folder, 20)
    assert contents(folder) == before
    chunks = [dict(np.load(path)) for path in sorted(folder.glob("chunk*"))]
    stored = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    assert_allclose(found.estimates, stored["estimates"], rtol=1e-12)
    # The slope's standard error is σ/‖x‖, and that of σ is σ/√(2n).
    se = stored["estimates"][:, 2:] * [0, 204**-0.5, 1 / 4]
    assert_allclose(np.linalg.norm(stored["cov_factor"], axis=2), se, rtol=1e-5)
    extended, fresh = stored_bootstrap(folder, 30), stored_bootstrap(None, 30)
    for method in ("percentile", "studentised", "bca"):
        assert_allclose(extended.confint(0.8, method), fresh.confint(0.8, method), atol=1e-5)
    assert set(np.load(max(folder.glob("chunk*")))) == set(stored)
    assert json.loads((folder / "bootstrap.json").read_text())["format"] == "autobias bootstrap"
