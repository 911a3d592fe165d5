"""Logistic regression for Heinze and Schemper's endometrial data, which `NV` separates."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import autobias as ab

INIT = jnp.zeros(4)


def loglik(beta: Array, y: Array, x: Array) -> Array:
    eta = x @ beta
    return y * eta - jnp.logaddexp(0, eta)


MODEL = ab.Model(loglik, names=["Intercept", "NV", "PI", "EH"])


def data() -> tuple[np.ndarray, np.ndarray]:
    frame = ab.datasets.endometrial()
    return frame["HG"].to_numpy(), np.column_stack([np.ones(len(frame)), frame[["NV", "PI", "EH"]]])


def main() -> None:
    y, X = data()
    print(ab.fit(MODEL, y, X, init=INIT, method="ml"), end="\n\n")
    fit = ab.fit(MODEL, y, X, init=INIT)
    print(fit.summary(method="profile"), end="\n\n")
    study = ab.study(fit, methods=("mean", "median"), replicates=10_000, key=0)
    medians = study.to_frame().query("measure == 'median_bias'")
    print(study, medians[["parameter", "method", "value", "mcse"]].round(4), sep="\n\n")


if __name__ == "__main__":
    main()
