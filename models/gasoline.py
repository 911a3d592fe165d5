"""Beta regression for Prater's gasoline yields, where ML overstates the precision by two thirds.

Reproduces the case study in Kosmidis (2014), "Bias in parametric estimation".
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, logit, polygamma

import autobias as ab

INIT = {"beta": jnp.zeros(11), "phi": 10.0}


def loglik(theta: dict[str, Array], y: Array, x: Array) -> Array:
    mu, phi = jax.nn.sigmoid(x @ theta["beta"]), theta["phi"]
    return jax.scipy.stats.beta.logpdf(y, mu * phi, (1 - mu) * phi)


def data() -> tuple[np.ndarray, np.ndarray]:
    """Yields, and a design of an intercept, nine batches against the tenth, and temperature."""
    frame = ab.datasets.gasoline()
    batches = frame["batch"].to_numpy()[:, None] == np.arange(1, 10)
    return frame["yield"].to_numpy(), np.column_stack([np.ones(len(frame)), batches, frame["temp"]])


def weighted_residual(
    theta: dict[str, Any], design: np.ndarray, undo_leverage: bool = False
) -> tuple[Callable, Callable]:
    """Espinheira, Ferrari and Cribari-Neto's second weighted residual, and its way back.

    The way back is on the scale of the linear predictor. Leverages are those at `theta`. The
    paper corrects φ to 236.003 but does not say how it scales residuals on the way back: their
    model standard deviation gives about 375, and `undo_leverage` about 140.
    """

    def moments(theta: dict[str, Array], x: Array) -> tuple[Array, Array, Array]:
        mu = jax.nn.sigmoid(x @ theta["beta"])
        a, b = mu * theta["phi"], (1 - mu) * theta["phi"]
        variance = polygamma(1, a) + polygamma(1, b)
        return digamma(a) - digamma(b), variance, variance * (mu * (1 - mu)) ** 2

    inverse = np.linalg.inv(design.T * moments(theta, design)[2] @ design)

    def to_residual(theta: dict[str, Array], y: Array, x: Array) -> Array:
        mean, variance, weight = moments(theta, x)
        return (logit(y) - mean) / jnp.sqrt(variance * (1 - weight * x @ inverse @ x))

    def to_response(theta: dict[str, Array], residual: Array, x: Array) -> Array:
        _, variance, weight = moments(theta, x)
        scale = jnp.sqrt(variance * (1 - undo_leverage * weight * x @ inverse @ x))
        return jax.nn.sigmoid(x @ theta["beta"] + scale * residual)

    return to_residual, to_response


def main(replicates: int) -> None:
    y, X = data()
    fits = {m: ab.fit(loglik, y, X, init=INIT, method=m) for m in ("ml", "correction", "mean")}
    print(fits["mean"].summary(), end="\n\n")
    for method, fit in fits.items():
        print(f"{method:>10}: φ = {fit.params['phi']:.3f} (se {fit.se['phi']:.3f})")
    ml = fits["ml"]
    study = ab.study(
        ml.model,
        ml.params,
        X,
        methods=("ml", "mean"),
        replicates=replicates,
        key=0,
        levels=(0.9, 0.95, 0.99),
    )
    coverage = study.to_frame().query("measure == 'coverage'")
    by_level = coverage.pivot_table("value", ["parameter", "method"], "level", sort=False)
    print(f"\n{study.summary()}\n\nCoverage, %\n{(100 * by_level).round(1)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=50_000)
    main(parser.parse_args().replicates)
