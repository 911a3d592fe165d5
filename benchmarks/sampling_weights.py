"""Bias and coverage of a logistic slope, where the chance of being sampled depends on the response.

Run with `python -m benchmarks.sampling_weights [replicates]`.
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np

import autobias as ab

TRUTH = np.array([-1.0, 1.0])
POPULATION = 10_000
MODEL = ab.Model(lambda b, y, x: y * (x @ b) - jnp.logaddexp(0, x @ b), ab.support.binary)
FITS = {
    "frequency": (ab.weights.frequency, "mean"),
    "sampling, ml": (ab.weights.sampling, "ml"),
    "sampling, mean": (ab.weights.sampling, "mean"),
}


def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About 120 rows. Events, and rows with a positive x, are each twice as likely to be taken."""
    x = np.column_stack([np.ones(POPULATION), rng.normal(size=POPULATION)])
    y = rng.logistic(size=POPULATION) < x @ TRUTH
    chance = 0.006 * (1 + y) * (1 + (x[:, 1] > 0))
    taken = rng.random(POPULATION) < chance
    return y[taken], x[taken], 1 / chance[taken]


def main(replicates: int = 2000) -> None:
    rng = np.random.default_rng(0)
    found = {name: [] for name in FITS}
    for _ in range(replicates):
        y, x, weights = sample(rng)
        for name, (kind, method) in FITS.items():
            fit = ab.fit(MODEL, y, x, init=np.zeros(2), weights=kind(weights), method=method)
            found[name].append([fit.coef[1] - TRUTH[1], np.sqrt(fit.cov[1, 1])])
    for name, rows in found.items():
        errors, se = np.transpose(rows)
        bias = f"{errors.mean():.3f} ({errors.std() / np.sqrt(replicates):.3f})"
        print(f"{name:15} bias {bias}, coverage {np.mean(abs(errors) < 1.96 * se):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("error", ab.AutobiasWarning)
    main(*map(int, sys.argv[1:]))
