"""One frame for all these tests, so that they share their kernels."""

import numpy as np
import pandas as pd

import autobias as ab

F = ab.families
_rng, N = np.random.default_rng(11), 120
DATA = pd.DataFrame(
    {
        "x": _rng.normal(size=N),
        "z": _rng.uniform(1, 3, N),
        "g": _rng.choice(list("abc"), N),
        "h": _rng.choice(["u", "v"], N),
        "site": _rng.integers(0, 12, N),
        "w": _rng.integers(0, 4, N),
    },
    index=[f"row {i}" for i in range(N)],
)
_eta = 0.6 * DATA.x + 0.5 * (DATA.g == "b") - 0.2 * DATA.z + _rng.normal(0, 0.4, 12)[DATA.site]
DATA["event"] = 1 * (_rng.random(N) < 1 / (1 + np.exp(-_eta)))
DATA["count"] = _rng.poisson(np.exp(_eta + 0.5))
DATA["size"] = _eta + _rng.normal(size=N) * DATA.z
DATA["share"] = np.clip(0.5 + 0.3 * _eta + _rng.normal(0, 0.2, N), 0, 1)
DATA["grade"] = np.digitize(_eta + _rng.logistic(size=N), [-1, 0.5])


def regress(formula, family=F.Binomial, method="ml", data=DATA, **options):
    return ab.regress(formula, data, family, method=method, **options)
