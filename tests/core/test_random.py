"""Random numbers drawn in NumPy are JAX's own, bit for bit."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from autobias.core import random

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("double", [True, False])
@settings(max_examples=5)
@given(seed=st.integers(0, 2**31 - 1), below=st.integers(1, 10**7))
def test_numpy_draws_what_jax_draws(double, seed, below):
    with jax.enable_x64(double):
        key = random.raw_key(seed)
        assert_array_equal(key, jax.random.key_data(jax.random.key(seed)))
        keys = random.split(key, 3)
        assert_array_equal(keys, jax.random.key_data(jax.random.split(jax.random.key(seed), 3)))
        for draw in (
            lambda keys: random.split(keys, 4),
            lambda keys: random.fold_in(keys, random.Stream.BARTLETT),
            lambda keys: random.uniform(keys, 7, 1e-30),
            lambda keys: random.integers(keys, 7, below),
            lambda keys: random.replicate_keys(keys[0], 2**20, 5),
        ):
            found = draw(keys)
            assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(found))
            assert_array_equal(found, draw(jax.numpy.asarray(keys)))


def test_long_seeds_give_keys_of_their_own():
    seeds = 7, 2**63 - 1, 2**63, 2**64 + 7, 2**100 + 7, 2**100 + 8, -(2**100)
    assert len({tuple(random.raw_key(seed)) for seed in seeds}) == len(seeds)
    assert_array_equal(random.raw_key(2**63 - 1), jax.random.PRNGKey(2**63 - 1))
