"""The exact bias of three estimators of a gamma shape, where the scale is known to be 1.

Each depends on the data only through t, the mean of log y. Its density follows from its
characteristic function, so a bias is an integral over t, with no simulation error.
"""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from scipy import special

import autobias as ab


def loglik(shape: jax.Array, log_y: jax.Array) -> jax.Array:
    return (shape - 1) * log_y - jax.numpy.exp(log_y) - jax.scipy.special.gammaln(shape)


# In terms of log y, since a small shape has mass where y itself would underflow.
POSITIVE = ab.support.positive
MODEL = ab.Model(loglik, ab.support.transformed(POSITIVE), constraints=POSITIVE, names=["shape"])
METHODS = ("ml", "correction", "correction2")


def law_of_mean_log(shape: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for expectations over t."""
    centre, sd = special.digamma(shape), np.sqrt(special.polygamma(1, shape) / n)
    t = centre + sd * np.arange(-7 - 18 / np.sqrt(n), 7, 0.6)
    s = np.linspace(-20, 20, 801) / sd
    log_transform = n * (special.loggamma(shape + 1j * s / n) - special.gammaln(shape))
    density = np.exp(log_transform - 1j * np.outer(t, s)).sum(axis=1).real
    return t, density / density.sum()


def exact_bias(
    shape: float, sizes: Sequence[int], methods: Sequence[str] = METHODS
) -> pd.DataFrame:
    """A row for each sample size, and a column for each method."""

    def bias(method: str, n: int) -> float:
        t, weights = law_of_mean_log(shape, n)
        fits = (ab.fit(MODEL, [y], init=y + 0.5, weights=[n], method=method) for y in np.exp(t))
        return weights @ [fit.coef[0] - shape for fit in fits]

    columns = {method: [bias(method, n) for n in sizes] for method in methods}
    return pd.DataFrame(columns, index=pd.Index(sizes, name="n"))


def slopes(table: pd.DataFrame) -> pd.Series:
    """Of log |bias| against log n, between the last two sizes."""
    return np.log(table.iloc[-1] / table.iloc[-2]) / np.log(table.index[-1] / table.index[-2])


if __name__ == "__main__":
    found = exact_bias(0.5, (10, 20, 40, 80, 160))
    print(found, slopes(found), sep="\n")
