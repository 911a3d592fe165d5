"""A study is never stale, shared or quietly other than what was asked."""

import json
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.core import random
from autobias.core.closures import held_by
from autobias.io.digests import Contents
from tests.estimation.likelihoods import EXPONENTIAL

CAP = 50.0


def capped(y):
    return np.minimum(np.asarray(y)[0], CAP)


def source(key):
    return 2 * jax.random.uniform(key, (3,))


def first(y):
    return np.asarray(y)[0]


def run(method=first, **options):
    options = {"source": source, "replicates": 24, "key": 0} | options
    return ab.study(None, 1.0, methods={"m": method}, **options)


def data_keys(key):
    return [jax.random.split(jax.random.fold_in(key, number))[0] for number in range(24)]


class Elsewhere(Executor):
    """Stands for another process: it unpickles the study, under its own `CAP` and precision."""

    def __init__(self, cap=None):
        self.cap = cap

    def submit(self, function, *arguments):
        future = Future()
        with pytest.MonkeyPatch.context() as patch, jax.enable_x64(False):
            patch.setitem(globals(), "CAP", self.cap or CAP)
            future.set_result(function(*arguments))
        return future


@pytest.fixture(params=["threads", "process"])
def executor(request):
    with ThreadPoolExecutor(2) if request.param == "threads" else Elsewhere() as pool:
        yield pool


def test_an_executor_sees_a_changed_global(executor, monkeypatch):
    draws = run(capped, executor=executor).estimates["m"]
    assert_array_equal(draws, run().estimates["m"])
    monkeypatch.setitem(globals(), "CAP", 0.5)
    assert_array_equal(run(capped, executor=executor).estimates["m"], np.minimum(draws, 0.5))


def test_a_worker_with_another_value_is_passed_over():
    with pytest.warns(ab.AutobiasWarning, match=r"method 'm' \(CAP\) differs from yours"):
        found = run(capped, executor=Elsewhere(cap=0.5))
    assert_array_equal(found.estimates["m"], run().estimates["m"])


def test_an_executor_brings_errors_back(executor):
    largest = run().estimates["m"].max()

    def fragile(y):
        if np.asarray(y)[0] == largest:
            raise KeyError("too large")
        return y[0]

    with pytest.warns(ab.AutobiasWarning) as caught:
        study = run(fragile, executor=executor)
    assert "KeyError('too large')" in str(caught[0].message)
    assert study.converged["m"].sum() == 23 and study.converged["m"][0]


def test_a_checkpoint_serves_one_job_at_a_time(tmp_path):
    inside, leave = threading.Event(), threading.Event()

    def waiting(y):
        if any(tmp_path.iterdir()):
            inside.set()
            leave.wait(60)
        return np.asarray(y)[0]

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(run, waiting, checkpoint=tmp_path)
        try:
            assert inside.wait(60)
            with pytest.raises(ab.AutobiasError, match="in use by another job"):
                run(key=1, checkpoint=tmp_path)
        finally:
            leave.set()
    assert_array_equal(job.result().estimates["m"], run().estimates["m"])
    assert_array_equal(run(waiting, checkpoint=tmp_path).estimates["m"], run().estimates["m"])


def _capping(cap, y):
    return jnp.minimum(y[0], cap)


def _in_an_object(cap):
    settings = SimpleNamespace(cap=cap)
    return {"method": lambda y: _capping(settings.cap, y)}


def _in_a_sampler(cap):
    def sample(key, rate):
        return jax.random.exponential(key) / rate % caps

    model = ab.Model(EXPONENTIAL.loglik, EXPONENTIAL.support, sample)
    caps = np.array([cap])
    return {"source": (model, 1.0), "n": 1}


# No draw comes near either cap, so running the first replicates again cannot tell them apart.
HIDDEN = {
    "closure": lambda cap: {"method": lambda y: _capping(cap, y)},
    "partial": lambda cap: {"method": partial(_capping, cap)},
    "object": _in_an_object,
    "untraced default": lambda cap: {"method": lambda y, cap=cap: min(float(y[0]), cap)},
    "source": lambda cap: {"source": lambda key: source(key) % np.array([cap])},
    "sampler": _in_a_sampler,
    "quantity": lambda cap: {"quantities": {"q": lambda rate: jnp.minimum(rate, cap)}},
}


@pytest.mark.parametrize("place", HIDDEN)
def test_a_checkpoint_notices_a_changed_value(tmp_path, place):
    made = run(checkpoint=tmp_path, **HIDDEN[place](50.0))
    resumed = run(checkpoint=tmp_path, **HIDDEN[place](50.0))
    assert_array_equal(resumed.estimates["m"], made.estimates["m"])
    with pytest.raises(ab.AutobiasError, match=r"differs in its (method|source|quantity)"):
        run(checkpoint=tmp_path, **HIDDEN[place](60.0))


def test_a_checkpoint_ignores_a_functions_state_and_settings_without_effect(tmp_path):
    calls, settings = [], {"cap": 50.0}

    def logged(y):
        calls.append(1)
        return min(float(y[0]), settings["cap"])

    for _ in range(2):
        run(logged, checkpoint=tmp_path)
    settings["cap"] = 60.0
    run(logged, checkpoint=tmp_path)


def test_a_checkpoint_never_mixes_two_settings(tmp_path):
    settings = {"cap": np.inf}

    def study(replicates, **options):
        methods = {"m": lambda y: min(float(y[0]), settings["cap"])}
        return ab.study(
            EXPONENTIAL, 1.0, n=2, methods=methods, replicates=replicates, key=0, **options
        ).estimates["m"]

    whole = study(400)
    study(60, checkpoint=tmp_path)
    # This cap changes a stored replicate, though none of those that are always run again.
    settings["cap"] = float(whole[:16].max() + whole[:60].max()) / 2
    assert whole[:16].max() < whole[:60].max() < whole.max()
    stored = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ab.AutobiasError, match=r"changed in the method 'm' \(settings.'cap'\)"):
        study(20, checkpoint=tmp_path)
    assert stored == {path: path.read_bytes() for path in tmp_path.iterdir()}
    # This one changes only later ones, after which the folder belongs to it.
    settings["cap"] = float(whole[:60].max())
    np.testing.assert_array_equal(study(400, checkpoint=tmp_path), study(400))
    settings["cap"] = np.inf
    with pytest.raises(ab.AutobiasError, match="holds other results"):
        study(400, checkpoint=tmp_path)


VALUES = st.recursive(
    st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=40) | st.dictionaries(st.text(max_size=2), inner),
)


@given(VALUES, st.integers())
def test_contents_change_with_any_value_and_survive_json(rest, number):
    def contents(own):
        held = [rest, {"deep": (own,)}]
        return Contents("", {}, held_by({"f": lambda: held}))

    stored = Contents(*json.loads(json.dumps(contents(number))))
    assert not contents(number).changes(stored)
    assert contents(number + 1).changes(stored)


def test_a_weighted_fits_rows_are_refused_without_weights():
    data = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1, 3, 2, 6], "k": [5, 3, 4, 8]})
    fit = ab.regress("y ~ x", data, ab.families.Poisson(), weights="k")
    own = ab.fit(fit.model, fit.y, fit.x, init=fit.params, weights=2 * data.k)
    options = {"replicates": 4, "key": 0}
    for total, call in (
        (20, partial(ab.study, fit.model, methods="mean", **options)),
        (20, partial(ab.simulate, fit.model, **options)),
        (40, partial(ab.fisher, own.model)),
    ):
        with pytest.raises(ab.AutobiasError, match=f"weights stand for {total} observations"):
            call(fit.params, fit.x)
        call(fit.params, fit.x, weights=np.ones(4))
    x = jax.tree.map(lambda a: a.repeat(fit.weights.astype(int), axis=0), fit.x)
    assert ab.study(fit.model, fit.params, x, methods="mean", **options).n == 20
    plain = ab.fit(fit.model, fit.y, fit.x, init=fit.params)
    assert plain.model == fit.model
    assert ab.simulate(plain.model, fit.params, fit.x, **options).shape == (4, 4)


def test_replicates_on_the_observed_information_are_counted(tmp_path):
    model = ab.Model(lambda b, y: jnp.log(b) + (b - 1) * jnp.log1p(-y), ab.support.unit_interval)
    with pytest.warns(ab.AutobiasWarning, match="of 24 replicates .* observed information"):
        study, resumed = (
            ab.study(model, 0.6, n=2, methods="ml", replicates=24, key=0, checkpoint=tmp_path)
            for _ in range(2)
        )
    marked = np.concatenate([np.load(p)["ml/observed"] for p in sorted(tmp_path.glob("chunk*"))])
    # The smaller b, the more of the mass lies too close to 1 for any rule.
    estimates = study.estimates["ml"][:, 0]
    assert 0 < marked.sum() < 24 and estimates[marked].max() < estimates[~marked].min()
    for found in study, resumed:
        rows = found.to_frame().query("measure == 'observed_information'")
        assert rows.value.tolist() == [marked.sum()]


def test_corrections_outside_their_range_are_counted():
    model = ab.Model(lambda mean, y: jax.scipy.stats.norm.logpdf(y, mean), ab.support.real)
    quantities = {"square": (jnp.square, "corrected"), "cube": (lambda m: m**3, "corrected")}
    study = ab.study(model, 0.3, n=4, methods="ml", replicates=60, key=0, quantities=quantities)
    assert "outside the quantity's range for 'square' in" in study.summary()
    mean, square, _ = study.estimates["ml"].T
    assert_allclose(square, mean**2 - 1 / 4, atol=1e-6)
    rows = study.to_frame().query("measure == 'out_of_range'")
    assert rows[["parameter", "value"]].values.tolist() == [["square", np.sum(square < 0)]]


@pytest.mark.quick
def test_draws_depend_only_on_a_key_of_any_kind_and_their_number():
    key = jax.random.key(5, impl="rbg")
    expected = [source(own)[0] for own in data_keys(key)]
    for given_key in key, jax.random.key_data(key):
        assert_array_equal(run(key=given_key).estimates["m"][:, 0], expected)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_replicates_keys_do_not_depend_on_its_chunk(kind):
    with jax.default_prng_impl(kind):
        early, late = (random.replicate_keys(random.raw_key(5), start, 4) for start in (0, 2))
        assert (early[0][2:] == late[0][:2]).all()
        assert_array_equal(random.uniform(early[1], 3)[2:], random.uniform(late[1], 3)[:2])


@pytest.mark.quick
def test_threads_take_the_callers_precision():
    with jax.enable_x64(False):
        found = run().estimates["m"]
        expected = [source(key)[0] for key in data_keys(jax.random.key(0))]
    assert found.dtype == np.float32
    assert_allclose(found[:, 0], expected, rtol=1e-6)
