"""A function with hidden state is refused, and one that only looks so is not."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import autobias as ab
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
