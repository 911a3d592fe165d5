"""Excesses over a threshold, with a generalised Pareto law whose end point moves with θ.

At this sample size the first-order bias overstates the true one, so "mean" overshoots.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import autobias as ab


def loglik(theta: dict[str, Array], y: Array) -> Array:
    scale, shape = theta["scale"], theta["shape"]
    return -jnp.log(scale) - (1 + 1 / shape) * jnp.log1p(shape * y / scale)


MODEL = ab.Model(loglik, ab.support.positive)


def published_bias(scale: float, shape: float, n: int) -> np.ndarray:
    """The closed form of Giles, Feng and Godwin (2016), for shapes above −1/3."""
    numerators = scale * (3 + 5 * shape + 4 * shape**2), -(1 + shape) * (3 + shape)
    return np.array(numerators) / (n * (1 + 3 * shape))


def main() -> None:
    truth, n = {"scale": 1.0, "shape": -0.1}, 100
    print("Derived bias:  ", ab.bias(MODEL, truth, n=n))
    print("Published bias:", published_bias(**truth, n=n), end="\n\n")
    y = ab.simulate(MODEL, truth, n=n, replicates=1, key=0)[0]
    print(ab.fit(MODEL, y, init={"scale": 1.0, "shape": 0.1}), end="\n\n")
    print(ab.study(MODEL, truth, n=n, methods=("ml", "mean"), replicates=2_000, key=0))


if __name__ == "__main__":
    main()
