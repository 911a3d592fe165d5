"""Work that cannot fit in memory is refused at once, and nothing else is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias.core import memory
from autobias.estimators import Bootstrap, Indirect
from tests.estimation.likelihoods import EXPONENTIAL, TIMES

HUGE = 10**10


def normal(mean, y):
    return -jnp.sum((y - mean) ** 2) / 2


WIDE = ab.Model(normal, sample=lambda key, mean: mean + jax.random.normal(key, (10**5,)))
DRAWN = ab.Model(normal, ab.support.real, expectation=ab.MonteCarlo(draws=HUGE))
JOINT = ab.Model(normal, sample=lambda key, mean, n: jax.random.normal(key, (n,)), joint=True)


@pytest.fixture(autouse=True)
def machine_of_16_gibibytes(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 16 * 2**30)


def study(model=EXPONENTIAL, **options):
    return ab.study(model, 1.0, **{"methods": "ml", "replicates": 2, "key": 0} | options)


def grid(*x, **options):
    return ab.study_grid(EXPONENTIAL, [1.0], *x, methods="ml", replicates=2, key=0, **options)


def fit(**options):
    return ab.fit(EXPONENTIAL, TIMES, init=1.0, **options)


def vast(key):
    return jax.random.uniform(key, (HUGE,))


def simulated(key, mean):
    return mean + jax.random.normal(key, TIMES.shape)


ROWS = "10,000,000,000 rows would take at least 447 GiB, past the limit of 16 GiB.*Lower n"
NUMBERS = "10,000,000,000 numbers.*past the limit.*Lower n"
RESAMPLES = "resamples=10,000,000,000 .*past the limit.*Lower resamples"
REPLICATES = "replicates=10,000,000,000 samples.*past the limit.*Lower replicates"
TOO_LARGE = [
    (ROWS, lambda: study(n=HUGE)),
    (ROWS, lambda: study(n=HUGE, source=(EXPONENTIAL, 2.0))),
    (NUMBERS, lambda: study(WIDE, n=10**5)),
    (NUMBERS, lambda: study(JOINT, n=HUGE)),
    (NUMBERS, lambda: ab.bias(JOINT, 1.0, n=HUGE)),
    ("447 GiB.*source return less", lambda: study(source=vast)),
    ("596 GiB.*source return less", lambda: study(None, source=vast, methods=[np.mean])),
    ("rows.*past the limit", lambda: grid(np.ones, n=(5, HUGE))),
    ("8 GiB.*lower n", lambda: ab.simulate(EXPONENTIAL, 1.0, n=HUGE, replicates=1, key=0)),
    ("8 GiB.*lower n", lambda: ab.simulate(WIDE, 1.0, n=10**5, replicates=1, key=0)),
    ("16 GiB.*Lower n", lambda: ab.simulate(EXPONENTIAL, 1.0, n=10**9, replicates=1, key=0)),
    (RESAMPLES, lambda: study(n=5, resamples=HUGE, intervals="bca")),
    (RESAMPLES, lambda: study(n=5, resamples=HUGE, intervals="simulation")),
    (RESAMPLES, lambda: study(n=5, resamples=HUGE, tests={"t": ({"theta": 1}, "bartlett")})),
    (REPLICATES, lambda: study(n=5, methods=[Bootstrap(HUGE)])),
    (REPLICATES, lambda: fit(method=Bootstrap(5, base=Indirect(HUGE)))),
    (REPLICATES, lambda: fit().test({"theta": 1}, "bartlett", replicates=HUGE)),
    ("999 samples of 1,000,000 ", lambda: fit(method="bootstrap", weights=np.full(10, 10**5))),
    ("draws for each row.*past the limit.*Lower draws", lambda: ab.fit(DRAWN, TIMES, init=1.0)),
    ("8 GiB.*Ask for fewer", lambda: ab.bootstrap(fit(), replicates=HUGE, key=0)),
    ("past the limit of what float64", lambda: ab.bias(EXPONENTIAL, 1.0, n=10**400)),
    (
        "past the limit.*Lower simulations",
        lambda: ab.indirect.fit(
            ab.indirect.Means(lambda y: y), TIMES, init=1.0, simulate=simulated, simulations=HUGE
        ),
    ),
]


@pytest.mark.parametrize(("message", "call"), TOO_LARGE, ids=range(len(TOO_LARGE)))
def test_the_cause_the_limit_and_the_remedy_are_named(message, call):
    with pytest.raises(ab.AutobiasError, match=message):
        call()


def test_a_grid_is_refused_before_its_first_scenario(tmp_path):
    with pytest.raises(ab.AutobiasError, match=ROWS):
        grid(n=(5, HUGE), checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())


def test_counts_that_take_no_memory_are_let_through():
    assert_allclose(study(n=16, resamples=HUGE).estimates["ml"], study(n=16).estimates["ml"])


def test_expectations_take_any_number_of_identical_rows():
    assert_allclose(ab.fisher(EXPONENTIAL, 2.0, n=HUGE), [[HUGE / 4]], rtol=1e-7)
    assert_allclose(ab.bias(EXPONENTIAL, 2.0, n=HUGE), [2 / HUGE], rtol=1e-7)
    assert_allclose(ab.cumulants(EXPONENTIAL, 2.0, n=HUGE).bias, [2 / HUGE], rtol=1e-7)
    split = ab.bias_split(EXPONENTIAL, 2.0, tau=jnp.log, n=HUGE)
    assert_allclose(split.plugin_bias, [0.5 / HUGE], rtol=1e-6)


def test_an_allocation_that_fails_is_explained():
    def greedy(y):
        return np.ones(2**59)[0] + np.asarray(y)[0]

    with pytest.raises(ab.AutobiasError, match=r"study ran out of memory.*16 GiB.*Lower n"):
        study(n=16, methods=[greedy])


def test_a_failure_in_compiled_code_is_explained():
    with (
        pytest.raises(ab.AutobiasError, match=r"failed in compiled code.*16 GiB. Lower n"),
        memory.within_memory("The study", "Lower n."),
    ):
        jnp.ones(2**50).block_until_ready()


def test_the_machines_memory_is_found(monkeypatch, tmp_path):
    monkeypatch.undo()
    whole = memory.total_memory()
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limited").write_text("4096\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [*tmp_path.iterdir(), tmp_path / "absent"])
    assert 4096 <= memory.total_memory.__wrapped__() < whole - 2**29
