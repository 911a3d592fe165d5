"""What lme4 and metafor answer, and 30 simulated binary clusters of 4."""

import json
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import autobias as ab

FOLDER = Path(__file__).parents[1] / "reference"
PEERS = {case["id"]: case for case in json.loads((FOLDER / "random.json").read_text())}
BINARY = pd.read_csv(FOLDER / "clusters.csv")
X = np.column_stack([np.ones(120), BINARY.x])
SCALES = {"sd": lambda s: s, "variance": jnp.sqrt, "log": jnp.exp}


def logit(scale="variance", **settings):
    def loglik(theta, y, x, u):
        eta = x @ theta[:2] + SCALES[scale](theta[2]) * u[0]
        return y * eta - jnp.logaddexp(0, eta)

    return ab.Model(loglik, random=1, **settings)


def binary(model=None, y=BINARY.y, **options):
    init = np.array([0, 0, 1.0])
    return ab.fit(model or logit(), y, X, init=init, clusters=BINARY.cluster, **options)


def quiet(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ab.AutobiasWarning):
        return function(*arguments, **options)


def both(peer):
    return [list(peer[key].values()) for key in ("estimate", "se")]
