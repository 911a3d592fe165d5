"""Code on disk: it saves a compilation, and no state of the folder changes a number."""

import errno
import os
import subprocess
import sys
from functools import partial, wraps
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias.estimation.kind import Feature
from autobias.tracing import compiling, store
from autobias.tracing.describing import description
from autobias.tracing.program import trace
from benchmarks.timing import compilations

Y = np.array([0.5, 1.5, 3.0])


def loglik(rate, y):
    return jnp.log(rate) - rate * y


def compiles(function=loglik, expected=3 / 5):
    """Whether a fit has to compile, in a process that holds no code. Its value is checked."""
    compiling._kept.clear()
    with compilations() as compiled:
        # From so near, no step is damped, and the likelihood's is the only kernel.
        fit = ab.fit(function, Y, init=0.4, method="ml")
    assert_allclose(fit.coef, expected, rtol=1e-9)
    return bool(compiled)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_kept", type(compiling._kept)())
    monkeypatch.setenv("AUTOBIAS_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.mark.quick
def test_a_stored_kernel_is_private_and_saves_the_compilation(folder):
    assert compiles() and not compiles()
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


def test_the_default_folder_is_the_users(folder, monkeypatch):
    monkeypatch.delenv("AUTOBIAS_CACHE")
    monkeypatch.setattr(store.platformdirs, "user_cache_path", lambda name: folder / name)
    assert compiles() and not compiles() and list((folder / "autobias").iterdir())


def test_zero_turns_it_off(folder, monkeypatch):
    monkeypatch.setenv("AUTOBIAS_CACHE", "0")
    monkeypatch.chdir(folder.parent)
    assert compiles() and compiles() and not list(folder.parent.iterdir())


def test_another_constant_or_precision_is_another_kernel(folder):
    compiles()
    assert compiles(lambda rate, y: jnp.log(rate) - 2 * rate * y, 3 / 10)
    assert compiles(lambda rate, y: jnp.log(rate) - 4 * rate * y, 3 / 20)
    with jax.enable_x64(False):
        assert_allclose(ab.fit(loglik, Y, init=1.0, method="ml").coef, 3 / 5, rtol=1e-4)
    assert not compiles()


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:999] + bytes([b[999] ^ 1]) + b[1000:]],
    ids=["empty", "cut", "flipped"],
)
def test_a_damaged_kernel_is_made_again(folder, damage):
    compiles()
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


def test_a_kernel_under_anothers_name_is_not_run(folder):
    compiles()
    (first,) = folder.iterdir()
    compiles(lambda rate, y: jnp.log(rate) - 2 * rate * y, 3 / 10)
    (second,) = set(folder.iterdir()) - {first}
    second.replace(first)
    assert compiles()


def test_what_others_can_write_is_not_run(folder):
    compiles()
    folder.chmod(0o777)
    assert compiles()
    folder.chmod(0o700)
    next(folder.iterdir()).chmod(0o666)
    assert compiles()


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
def test_a_read_only_or_full_folder_is_still_read(folder, monkeypatch, code):
    def refuse(*arguments, **settings):
        raise OSError(code, os.strerror(code))

    compiles()
    before = list(folder.iterdir())
    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr(Path, "touch", refuse)
    assert not compiles()
    assert compiles(lambda rate, y: jnp.log(rate) - 2 * rate * y, 3 / 10)
    assert list(folder.iterdir()) == before


def test_a_file_in_the_folders_place_is_left_alone(folder):
    folder.write_text("thesis")
    assert compiles() and folder.read_text() == "thesis"


def test_the_folder_is_bounded_and_other_files_are_kept(folder, monkeypatch):
    compiles()
    (first,) = folder.iterdir()
    (folder / "thesis.tex").write_bytes(bytes(10**6))
    monkeypatch.setattr(store, "MOST_BYTES", 1.5 * first.stat().st_size)
    compiles(lambda rate, y: jnp.log(rate) - 2 * rate * y, 3 / 10)
    assert not first.exists() and len(list(folder.iterdir())) == 2


@pytest.mark.slow
def test_processes_that_start_together_share_the_folder(folder):
    command = [sys.executable, "-c", "from tests.tracing.test_cache import compiles; compiles()"]
    # JAX's own cache hands back executables that have been stored once already.
    jax_cache = {
        "JAX_COMPILATION_CACHE_DIR": str(folder.parent / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    start = partial(
        subprocess.Popen, command, cwd=Path(__file__).parents[2], env=os.environ | jax_cache
    )
    assert [process.wait() for process in (start(), start())] == [0, 0]
    assert not compiles()
    next(folder.iterdir()).unlink()
    assert start().wait() == 0
    assert compiles() and not compiles()


@pytest.fixture
def afresh(folder, monkeypatch):
    """Calls `compiled` as a new process would, and tells whether that compiled."""
    monkeypatch.setattr(compiling, "_WORTH_STORING", 0)

    def call(function, *arguments):
        compiling.forget()
        with compilations() as compiled:
            return compiling.compiled(function)(*arguments), bool(compiled)

    return call


def test_a_stored_program_serves_other_data_and_keeps_its_callers_structure(afresh):
    class Sum(NamedTuple):
        name: str

        def __call__(self, y):
            return {self.name: y.sum()}

    assert afresh(Sum("a"), Y) == ({"a": 5.0}, True)
    assert afresh(Sum("b"), 2 * Y) == ({"b": 10.0}, False)


def test_programs_that_read_other_arguments_are_told_apart(afresh):
    assert afresh(lambda a, b: a.sum(), Y, 2 * Y)[0] == 5
    assert afresh(lambda a, b: b.sum(), Y, 2 * Y)[0] == 10


@pytest.mark.parametrize("size", [3, 50, 300_000])
@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("nest", [lambda f: f, jax.jit])
def test_programs_are_told_apart_by_any_entry_of_a_constant(afresh, size, place, nest):
    def picking(values):
        return nest(lambda index: jnp.asarray(values)[index])

    for entry in 1.0, 2.0:
        values = place(entry * (np.arange(size) == size // 2))
        assert afresh(picking(values), size // 2)[0] == entry


def test_a_program_with_a_callback_is_never_stored(afresh, folder):
    def calling(factor):
        return lambda y: jax.pure_callback(lambda a: factor * np.asarray(a), y, y)

    for factor in 2, 3:
        assert_allclose(afresh(calling(factor), Y)[0], factor * Y)
    assert not folder.exists() or not list(folder.iterdir())


def test_a_long_study_compiles_nothing_the_second_time(afresh):
    model = ab.Model(loglik, ab.support.positive)
    study = partial(ab.study, model, 2.0, n=200, methods="ml", replicates=20_000, key=0)
    with compilations() as compiled:
        first = study()
    assert compiled and "_solve" in str(list(compiling._kept))
    compiling.forget()
    with compilations() as compiled:
        again = study()
    assert not compiled
    assert np.array_equal(first.estimates["ml"], again.estimates["ml"])
    # The mean of n / Σy is nλ / (n − 1).
    assert_allclose(again.estimates["ml"].mean(), 2 * 200 / 199, atol=0.005)


@pytest.mark.slow
def test_a_kernel_that_calls_lapack_serves_a_second_process(folder):
    script = """
import jax.numpy as jnp
import autobias as ab

def loglik(rho, y):
    return -(y @ jnp.linalg.solve(jnp.array([[1, rho], [rho, 1]]), y) + jnp.log(1 - rho**2)) / 2

fit = ab.fit(loglik, [[1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]], init=0.0, method="unadjusted")
assert abs(fit.coef[0] - 1 / 3) < 1e-6
"""
    for _ in range(2):
        subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


def test_a_usual_study_is_found_without_tracing_and_each_estimator_has_its_own(afresh, monkeypatch):
    def logistic(theta, y):
        return y * theta - jnp.logaddexp(0, theta)

    def study(method):
        compiling.forget()
        found = ab.study(logistic, 0.5, n=12, methods={"": method}, replicates=1000, key=0)
        return found.estimates[""][:, 0]

    events = np.asarray(ab.simulate(logistic, 0.5, n=12, replicates=1000, key=0)).sum(1)
    methods = {0.5: "mean", 1.0: ab.estimators.Jeffreys(1.0)}
    for _ in range(2):
        for added, method in methods.items():
            # Jeffreys' prior adds its power to the events and to the others.
            assert_allclose(
                study(method), np.log((events + added) / (12 - events + added)), 0, 1e-6
            )
        assert "_solve_within" in str(list(compiling._kept))
        monkeypatch.setattr(compiling._Executable, "_flat", None)


def test_users_classes_and_callbacks_are_not_described():
    class Mine(ab.estimators.Jeffreys):
        pass

    def described(value):
        leaves, structure = jax.tree.flatten(value)
        return description((structure, leaves))

    ours = [
        ab.estimators.Jeffreys(1.0),
        ab.estimators.Jeffreys(0.5),
        ab.estimators.Jackknife(),
        ab.fit,
    ]
    ours += [trace(lambda y, c=c: c * y, 1.0) for c in (2.0, 3.0)] + [1, 1.0, True, "1", (1,), [1]]
    ours += [*list(Feature)[:2], ab.Status.BOUNDARY, 4, np.float32(1), np.float64(1)]
    ours += [loglik, wraps(ab.fit)(lambda: 0), np.ones(2), np.ones((1, 2)), jnp.ones(2)]
    assert None not in map(described, ours) and len(set(map(described, ours))) == len(ours)
    callback = trace(lambda y: jax.pure_callback(np.sin, y, y), 1.0)
    disguised = wraps(jnp.sin)(partial(np.random.normal))
    for value in Mine(1.0), callback, disguised, np.ones(10**6):
        assert described(value) is None


def test_results_that_hold_a_traced_function_are_stored_too(afresh):
    fit = ab.el.fit(lambda mean, y: y - mean, np.arange(12.0) ** 2, init=1.0)
    found = []
    for _ in range(2):
        compiling.forget()
        with compilations() as compiled:
            found.append(ab.bootstrap(fit, replicates=20, key=0).estimates)
    assert not compiled
    assert np.array_equal(*found)
