"""Checkpoints, grids, clusters, devices, CUDA lowering and float32."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.batch.chunks import run_chunks
from autobias.core.devices import Placement
from autobias.estimators import Jeffreys
from autobias.io import checkpoint as checkpoints
from autobias.tracing import compiling
from models import endometrial, gasoline
from tests.estimation.likelihoods import EXPONENTIAL
from tests.marks import slow

ROOT = Path(__file__).parents[2]


def first_draw(y):
    return y[0]


def run(replicates=3000, model=EXPONENTIAL, truth=1.0, **options):
    options = {"n": 16, "methods": ("mean", first_draw), "key": 0} | options
    return ab.study(model, truth, replicates=replicates, **options)


def assert_same(found, expected):
    count = found.replicates
    assert_array_equal(found.estimates["first_draw"], expected.estimates["first_draw"][:count])
    assert_allclose(found.estimates["mean"], expected.estimates["mean"][:count], rtol=1e-6)
    assert_array_equal(found.status["mean"], expected.status["mean"][:count])


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | environment, stdout=subprocess.PIPE)


@pytest.mark.slow
def test_draws_do_not_depend_on_the_chunking():
    def looped(y):
        return np.asarray(y).mean()

    in_small_chunks = run(100, methods=("mean", first_draw, looped))
    assert_same(in_small_chunks, run())


def test_a_checkpoint_resumes_after_an_interrupt_and_extends(tmp_path, monkeypatch):
    store = checkpoints.Checkpoint.store

    def store_and_interrupt(*arguments):
        store(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints.Checkpoint, "store", store_and_interrupt)
        run(checkpoint=tmp_path)
    before, expected = contents(tmp_path), run(4500)
    assert len(before) == 2
    for replicates in (3000, 4500, 10):
        assert_same(run(replicates, checkpoint=tmp_path), expected)
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.slow
def test_a_checkpoint_resumes_after_a_kill(tmp_path):
    code = (
        f"from tests.simulation.test_scaling import run; run(10**7, checkpoint={str(tmp_path)!r})"
    )
    with python(code) as process:
        while len(list(tmp_path.glob("chunk*"))) < 2 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert_same(run(30_000, checkpoint=tmp_path), run(30_000))


@pytest.mark.parametrize("keep", [0, 0.5, 0.999])
def test_a_truncated_chunk_is_computed_again(tmp_path, keep):
    expected = run(checkpoint=tmp_path)
    chunk = sorted(tmp_path.glob("chunk*"))[1]
    chunk.write_bytes(chunk.read_bytes()[: int(keep * chunk.stat().st_size)])
    with pytest.warns(ab.AutobiasWarning, match="damaged"):
        assert_same(run(checkpoint=tmp_path), expected)
    assert_same(run(checkpoint=tmp_path), expected)


def rarely_different(y):
    return jax.numpy.minimum(y[0], 9.0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"key": 1}, "key"),
        ({"truth": 2.0}, "true values"),
        slow({"n": 17}, "sample size"),
        ({"methods": ("median", first_draw)}, "methods"),
        ({"methods": {"mean": Jeffreys(0.6), "first_draw": first_draw}}, "other results"),
        ({"methods": {"mean": "mean", "first_draw": rarely_different}}, "method 'first_draw'"),
        slow({"model": ab.Model(lambda mean, y: EXPONENTIAL.loglik(1 / mean, y))}, "model"),
    ],
)
def test_another_study_s_folder_is_refused_and_untouched(tmp_path, change, cause):
    run(checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ab.AutobiasError, match=f"{cause}.*left untouched"):
        run(checkpoint=tmp_path, **change)
    assert contents(tmp_path) == before


def test_foreign_and_newer_folders_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("")
    with pytest.raises(ab.AutobiasError, match="other files"):
        run(checkpoint=tmp_path)
    run(checkpoint=tmp_path / "study")
    manifest = tmp_path / "study" / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(ab.AutobiasError, match="upgrade"):
        run(checkpoint=tmp_path / "study")


def stored_study(folder, replicates):
    """The call that made the stored checkpoint. Neither it nor that folder may ever change."""
    return ab.study(
        lambda theta, y, x: jax.scipy.stats.norm.logpdf(y, theta[0] * x, theta[1]),
        [1.0, 2.0],
        np.arange(1.0, 9.0),
        methods=("ml", "mean"),
        replicates=replicates,
        key=7,
        tests={"slope": "theta[0]"},
        checkpoint=folder,
    )


@pytest.mark.quick
def test_a_checkpoint_of_format_1_opens_whole(tmp_path):
    """Its ninth ML estimate of σ is negative, so further replicates would be unlike it."""
    folder = Path(shutil.copytree(ROOT / "tests/reference/checkpoint-1", tmp_path / "copy"))
    before = contents(folder)
    with pytest.warns(ab.AutobiasWarning, match="another release.*ml/estimates"):
        study = stored_study(folder, 40)
        with pytest.raises(ab.AutobiasError, match=r"would mix.*the first 40"):
            stored_study(folder, 60)
    assert contents(folder) == before
    for method in "ml", "mean":
        stored = [np.load(path)[f"{method}/estimates"] for path in sorted(folder.glob("chunk*"))]
        assert_array_equal(study.estimates[method], np.concatenate(stored))
    assert_allclose(abs(study.estimates["ml"]), stored_study(None, 40).estimates["ml"], atol=1e-5)


@pytest.mark.quick
def test_a_released_checkpoint_is_continued_where_results_have_not_changed(tmp_path):
    folder = Path(shutil.copytree(ROOT / "tests/reference/checkpoint-1", tmp_path / "copy"))
    manifest = json.loads((folder / "study.json").read_text())
    manifest["probe"]["ml/estimates"][8][1] *= -1
    (folder / "study.json").write_text(json.dumps(manifest))
    before = contents(folder)
    stored_study(folder, 40)
    assert contents(folder) == before
    extended, fresh = stored_study(folder, 60), stored_study(None, 60)
    assert_allclose(extended.estimates["mean"], fresh.estimates["mean"], atol=1e-5)


def test_a_grid_is_its_studies_in_one_table(tmp_path):
    options = {"methods": "mean", "replicates": 3000, "key": 0, "checkpoint": tmp_path}
    grid = ab.study_grid(EXPONENTIAL, {"slow": 1.0, "fast": 5.0}, n=(16, 17), **options)
    assert_allclose(grid.studies[16, "slow"].estimates["mean"], run().estimates["mean"])
    rows = grid.to_frame().query("measure == 'mse'")
    assert rows[["n", "scenario"]].values.tolist() == [list(key) for key in grid.studies]
    assert np.all(abs(rows.value - rows.truth**2 / (rows.n - 2)) < 3.5 * rows.mcse)
    assert "4 scenarios" in grid.summary()
    with pytest.raises(ab.AutobiasError, match="true values"):
        ab.study_grid(EXPONENTIAL, [2.0], n=16, **options)


@pytest.mark.slow
def test_a_cluster_survives_the_death_of_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        victim, chunks_at_death = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            deadline = time.monotonic() + 200
            while not list(tmp_path.glob("chunk*")) and time.monotonic() < deadline:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            chunks_at_death.append(len(list(tmp_path.glob("chunk*"))))

        killer = threading.Thread(target=kill_midway, daemon=True)
        killer.start()
        # The workers cannot import the tests, so these go by value.
        model = ab.Model(lambda rate, y: jax.numpy.log(rate) - rate * y, ab.support.positive)
        methods = {"mean": "mean", "first_draw": lambda y: y[0]}
        found = run(30_000, model, methods=methods, executor=client, checkpoint=tmp_path)
        killer.join()
    assert 0 < chunks_at_death[0] < len(list(tmp_path.glob("chunk*")))
    assert_same(found, run(30_000))


ON_DEVICES = """
import json, jax, autobias as ab
from autobias.batch import mapping
from tests.simulation.test_scaling import EXPONENTIAL, run
used, original = set(), mapping.compiled
def spy(*arguments, **settings):
    def call(*inputs):
        results = original(*arguments, **settings)(*inputs)
        used.update(jax.tree.leaves(results)[0].devices())
        return results
    return call
mapping.compiled, mapping._WORTH_COMPILING, mapping._FEWEST_COMPILED = spy, 0, 0
estimates = run().estimates
in_study = len(used); used.clear()
ab.bootstrap(ab.fit(EXPONENTIAL, [1.0, 2.0, 4.0], init=1.0), replicates=60, key=0)
print(json.dumps([in_study, len(used), {k: v.tolist() for k, v in estimates.items()}]))
"""


@pytest.mark.slow
def test_long_studies_and_bootstraps_use_every_device():
    output = python(ON_DEVICES, JAX_NUM_CPU_DEVICES="3").communicate()[0]
    in_study, in_bootstrap, estimates = json.loads(output)
    assert in_study == in_bootstrap == 3
    assert_array_equal(estimates["first_draw"], run().estimates["first_draw"])
    assert_allclose(estimates["mean"], run().estimates["mean"], rtol=1e-6)


IN_FLOAT32 = """
import json, autobias as ab
from models import endometrial, gasoline
fits = [ab.fit(m.loglik, *m.data(), init=m.INIT) for m in (endometrial, gasoline)]
x = gasoline.data()[1]
study = ab.study(fits[1].model, fits[1].params, x, methods="mean", replicates=100, key=0)
assert all(fit.converged and fit.coef.dtype == "float32" for fit in fits)
print(json.dumps([[fit.coef.tolist() for fit in fits], int(study.converged["mean"].sum())]))
"""


@pytest.mark.slow
def test_float32_is_within_a_hundredth_of_a_standard_error():
    estimates, converged = json.loads(python(IN_FLOAT32, JAX_ENABLE_X64="0").communicate()[0])
    assert converged == 100
    for model, single in zip((endometrial, gasoline), estimates, strict=True):
        fit = ab.fit(model.loglik, *model.data(), init=model.INIT)
        assert np.max(np.abs(single - fit.coef) / np.sqrt(np.diag(fit.cov))) < 0.01


def assert_lowers_for_cuda(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module


@pytest.mark.slow
@pytest.mark.quick
def test_a_fit_and_a_study_chunk_lower_for_cuda(monkeypatch):
    from autobias.batch import mapping
    from autobias.simulation import sources

    y, x = gasoline.data()
    model = ab.Model(gasoline.loglik, ab.support.unit_interval)
    assert_lowers_for_cuda(lambda y: ab.fit(model, y, x, init=gasoline.INIT).coef, y)

    class Lowered(Exception):
        pass

    def draw(function, tuned, device):
        def call(*arguments):
            assert_lowers_for_cuda(function, *arguments)
            return function(*arguments)

        return call

    def solve(function, tuned, static_argnames):
        def call(solver, width, shared, inputs, batches):
            assert_lowers_for_cuda(
                lambda inputs: function(solver, width, shared, inputs, batches).phi, inputs
            )
            raise Lowered

        return call

    monkeypatch.setattr(sources, "compiled", draw)
    monkeypatch.setattr(mapping, "compiled", solve)
    with pytest.raises(Lowered):
        ab.study(model, gasoline.INIT, x, methods="mean", replicates=50_000, key=0)


def test_a_grid_of_usual_studies_compiles_once_and_equals_fits_on_the_host():
    def logistic(beta, y, x):
        return y * (x @ beta) - jnp.logaddexp(0, x @ beta)

    x = np.column_stack([np.ones(45), np.random.default_rng(0).normal(size=45)])
    truths = [np.array([0.0, 0.5]), np.array([1.0, 2.0])]
    options = {"methods": "mean", "key": 0}
    compiling.forget()
    grid = ab.study_grid(logistic, truths, lambda n: x[:n], n=(12, 45), replicates=1000, **options)
    assert str(list(compiling._kept)).count("_solve_within") == 1
    for (n, label), compiled in grid.studies.items():
        alone = ab.study(logistic, truths[label], x[:n], replicates=200, **options)
        assert compiled.converged["mean"].all()
        assert_allclose(compiled.estimates["mean"][:200], alone.estimates["mean"], atol=1e-5)
        assert_allclose(compiled.se["mean"][:200], alone.se["mean"], 1e-5)


def test_later_runs_use_the_same_threads_and_a_run_within_one_has_its_own():
    def threads(inner):
        def task(start, count):
            within = threads(False) if inner else set()
            assert threading.get_ident() not in within
            barrier.wait(10)
            return np.array([threading.get_ident()])

        count = Placement().threads
        barrier = threading.Barrier(count)
        return set(run_chunks(task, count, 1, False).tolist())

    assert threads(False) == threads(False)
    assert len(threads(True)) == Placement().threads
