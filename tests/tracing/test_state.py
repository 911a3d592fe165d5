"""A function with hidden state is refused, and one that only looks so is not."""

import itertools
import os
import random
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import autobias as ab
from autobias.tracing import state
from autobias.tracing.state import trace_steadily

RNG = np.random.default_rng(0)
COUNTER = itertools.count()
STUDY = {"replicates": 8, "key": 0}


class Coin:
    def __init__(self):
        self.rng = random.Random(0)

    def __call__(self, x):
        return x * (self.rng.random() < 0.1)


HIDDEN = {
    "generator": lambda x: x + RNG.normal(),
    "array": lambda x: x + RNG.normal(size=3),
    "unseeded": lambda x: x + np.random.default_rng().normal(),
    "module": lambda x: x + random.random(),
    "scipy": lambda x: x + stats.norm.rvs(),
    "rare": lambda x: x if RNG.random() < 0.9 else -x,
    "object": Coin(),
    "counter": lambda x: x + jax.random.normal(jax.random.key(next(COUNTER))),
    "in a loop": lambda x: lax.fori_loop(0, 2, lambda _, y: y + RNG.normal(), x),
}
STEADY = {
    "seeded": lambda x: x + np.random.default_rng(0).normal(size=3),
    "counts its calls": lambda x: (next(COUNTER), x)[1],
    "callback": lambda x: jax.pure_callback(lambda y: y, jax.ShapeDtypeStruct((), float), x),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_hidden_state(name):
    # The same program may have passed before, as that of another function.
    trace_steadily(lambda x: x, "It", 0.0)
    with pytest.raises(ab.AutobiasError, match=r"jax\.random"):
        trace_steadily(HIDDEN[name], "It", 0.0)


@pytest.mark.parametrize("name", STEADY)
def test_steady(name):
    trace_steadily(STEADY[name], "It", 0.0)


def test_a_known_program_is_traced_once():
    calls = []
    for _ in range(3):
        trace_steadily(lambda x: calls.append(0) or jnp.sin(x) * 0.123, "It", 0.0)
    assert len(calls) == 4


def test_a_function_that_takes_notes_runs_each_time():
    for _ in range(3):
        notes = []
        trace_steadily(lambda x, notes=notes: notes.append(0) or x, "It", 0.0)
        assert notes


def normal(mean, y):
    return -((y - mean) ** 2) / 2


def drawn(key, mean):
    return mean + jax.random.normal(key, (4,))


def test_likelihoods_samplers_and_sources_are_refused():
    with pytest.raises(ab.AutobiasError, match="The log-likelihood computes"):
        ab.fit(lambda mean, y: normal(mean + RNG.normal(), y), [1.0, 2.0], init=0.0)
    model = ab.Model(normal, sample=lambda key, mean: mean + RNG.normal())
    with pytest.raises(ab.AutobiasError, match="The sampler computes"):
        ab.simulate(model, 0.0, n=3, **STUDY)
    with pytest.raises(ab.AutobiasError, match="The source computes"):
        ab.study(None, 0.0, source=lambda key: drawn(key, RNG.normal()), methods=jnp.mean, **STUDY)


def test_a_method_draws_afresh_for_each_replicate():
    study = ab.study(
        None, 0.0, source=drawn, methods={"own": lambda y: 0 * y[0] + RNG.normal()}, **STUDY
    )
    assert len(np.unique(study.estimates["own"])) == 8


SCALE = 1.0
TABLE = {"scale": [np.ones(1)]}


class Settings:
    scale = 1.0


def helper(x):
    return x * SCALE


def step(x, _):
    return x * SCALE, None


def with_attribute(x):
    return x * with_attribute.scale


def with_default(x, scale=[1.0]):  # noqa: B006
    return x * scale[0]


def from_file(x):
    return x * np.load(TABLE["path"])


def by_import(x):
    import os

    return x * float(os.environ["SCALE"])


READERS = {
    "a global": lambda x: x * SCALE,
    "another function's global": lambda x: helper(x),
    "an inner function's global": lambda x: sum(x * SCALE for _ in range(1)),
    "an array in a list in a dict": lambda x: x * TABLE["scale"][0][0],
    "a class": lambda x: x * Settings.scale,
    "an instance's class": partial(lambda settings, x: x * settings.scale, Settings()),
    "a function's attribute": with_attribute,
    "a default": with_default,
    "globals()": lambda x: x * globals()["SCALE"],
    "a function's globals": lambda x: x * normal.__globals__["SCALE"],
    "eval": lambda x: x * eval("SCALE"),
    "a file": from_file,
    "a text file": lambda x: x * np.loadtxt(TABLE["text"]),
    "the environment": lambda x: x * float(os.environ["SCALE"]),
    "an import": by_import,
    "a wrapper with JAX's name": wraps(jnp.sin)(lambda x: x * SCALE),
    "a transformation": jax.vmap(helper),
    "a jitted function": jax.jit(helper),
    "a branch": lambda x: lax.cond(x[0] > 0, helper, jnp.negative, x),
    "a loop's body": lambda x: lax.scan(step, x, length=1)[0],
}


@pytest.mark.parametrize("name", READERS)
def test_a_change_is_seen_wherever_the_function_reads_it(name, monkeypatch, tmp_path):
    monkeypatch.setitem(TABLE, "path", str(tmp_path / "scale.npy"))
    monkeypatch.setitem(TABLE, "text", str(tmp_path / "scale.txt"))
    for scale in 1.0, 2.0, 1.0, 0.5:
        monkeypatch.setitem(globals(), "SCALE", scale)
        monkeypatch.setenv("SCALE", str(scale))
        TABLE["scale"][0][0] = Settings.scale = with_attribute.scale = scale
        with_default.__defaults__[0][0] = scale
        np.save(TABLE["path"], scale)
        np.savetxt(TABLE["text"], [scale])
        assert trace_steadily(READERS[name], "It", np.ones(1))(np.ones(1)) == scale


def test_a_pure_function_is_not_traced_again(monkeypatch):
    frame = {"y": np.array([0.0, 1, 1, 0, 1]), "x": np.arange(5.0)}

    def fits():
        bare = ab.fit(lambda mean, y: normal(mean, y) - np.log(2 * np.pi) / 2, frame["x"], init=0.0)
        return bare.coef, ab.regress("y ~ x", frame, ab.families.Binomial()).coef

    first = fits()
    monkeypatch.setattr(state, "trace", None)
    assert all(map(np.array_equal, first, fits()))
