"""Negative binomial regression for Quine's counts of days absent from school."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln

import autobias as ab

INIT = {"beta": jnp.zeros(7), "dispersion": 1.0}


def loglik(theta: dict[str, Array], y: Array, x: Array) -> Array:
    size, mean = 1 / theta["dispersion"], jnp.exp(x @ theta["beta"])
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways + y * jnp.log(mean / (mean + size)) + size * jnp.log(size / (mean + size))


MODEL = ab.Model(loglik)


def data() -> tuple[np.ndarray, np.ndarray]:
    """Days, and a design of ethnicity, sex, age group and learning speed."""
    frame = ab.datasets.quine()
    terms = pd.get_dummies(frame[["Eth", "Sex", "Age", "Lrn"]], drop_first=True)
    return frame["Days"].to_numpy(), np.column_stack([np.ones(len(frame)), terms]).astype(float)


def main() -> None:
    y, X = data()
    fit = ab.fit(MODEL, y, X, init=INIT)
    print(fit, end="\n\n")
    print(ab.study(fit.model, fit.params, X, methods=("ml", "mean"), replicates=5000, key=0))


if __name__ == "__main__":
    main()
