"""The Michaelis–Menten curve with normal errors, on generated data."""

import jax
import numpy as np
from jax import Array

import autobias as ab

TRUTH = {"half": 0.3, "top": 2.0, "variance": 0.02}
CONCENTRATIONS = np.repeat([0.05, 0.1, 0.2, 0.4, 0.8, 1.6], 2)


def curve(theta: dict[str, Array], x: Array) -> Array:
    return theta["top"] * x / (theta["half"] + x)


def loglik(theta: dict[str, Array], y: Array, x: Array) -> Array:
    return jax.scipy.stats.norm.logpdf(y, curve(theta, x), theta["variance"] ** 0.5)


def main() -> None:
    y = ab.simulate(loglik, TRUTH, CONCENTRATIONS, replicates=1, key=0)[0]
    fit = ab.fit(loglik, y, CONCENTRATIONS, init={"half": 1.0, "top": 1.0, "variance": 1.0})
    print(fit, end="\n\n")
    methods = ("ml", "mean", "median")
    study = ab.study(fit, TRUTH, methods=methods, replicates=20_000, key=0)
    medians = study.to_frame().query("measure == 'median_bias'")
    print(study, medians[["parameter", "method", "value", "mcse"]].round(4), sep="\n\n")


if __name__ == "__main__":
    main()
