"""Serial, clustered, censored and discrete data: coverage with and without allowing for them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import autobias as ab
from autobias import el, indirect

CLUSTERS = np.arange(150) // 5
# Lifetimes are exponential with mean 1, and the restricted mean is taken up to this time.
HORIZON = 1.5


def autoregression(key: Array) -> Array:
    """200 values of a stationary AR(1) series with mean 0 and ρ = 0.5."""
    shocks = jax.random.normal(key, (201,))
    return jax.lax.scan(lambda y, e: (y / 2 + e,) * 2, shocks[0] / 0.75**0.5, shocks[1:])[1]


def clustered(key: Array) -> Array:
    """30 clusters of 5, with mean 0 and a correlation of 0.5 within each."""
    shared, own = jnp.split(jax.random.normal(key, (180,)), [30])
    return shared[CLUSTERS] + own


def censored(key: Array) -> Array:
    """100 rows of (time, event), of which 30% are censored."""
    life, exit = jax.random.exponential(key, (2, 100)) * jnp.array([[1], [7 / 3]])
    return jnp.column_stack([jnp.minimum(life, exit), life < exit])


def trials(key: Array, chance: Any = 0.2) -> Array:
    """40 events or non-events."""
    return (jax.random.uniform(key, (40,)) < chance).astype(float)


def procedure(fit_to: Callable[..., Any], **options: Any) -> Callable[..., ab.Estimate]:
    """A fit and its interval, as a method for a study."""

    def run(y: Array, levels: Sequence[float], key: Array) -> ab.Estimate:
        fit, own = fit_to(y), options | {"key": key}
        limits = jnp.stack([fit.confint(level, **own) for level in levels], axis=1)
        return ab.Estimate(fit.coef, fit.se, limits, converged=fit.converged)

    return run


def for_a_mean(**dependence: Any) -> dict[str, Any]:
    def gmm(y: Array, **given: Any) -> Any:
        return indirect.gmm(lambda mean, y: y - mean, y, init=0.0, **given)

    return {
        "EL, as if independent": procedure(el.mean),
        "EL": procedure(lambda y: el.mean(y, **dependence)),
        "EL, bootstrap": procedure(
            lambda y: el.mean(y, **dependence), method="bootstrap", replicates=199
        ),
        "GMM, as if independent": procedure(gmm),
        "GMM": procedure(lambda y: gmm(y, **dependence)),
    }


def for_lifetimes(function: Callable[[Array], Array]) -> dict[str, Any]:
    def survival(rows: Array) -> Any:
        return el.survival(rows[:, 0], rows[:, 1], function)

    return {
        "EL, as if uncensored": procedure(lambda rows: el.mean(function(rows[:, 0]))),
        "EL": procedure(survival),
        "Wald": procedure(survival, method="wald"),
    }


def from_a_simulator(y: Array) -> Any:
    key = jax.random.key(jnp.dot(y, jnp.arange(40.0) ** 3).astype(int))  # other draws each time
    return indirect.fit(jnp.mean, y, init=0.3, simulate=trials, key=key)


# For each design, the truth, the source of data and the methods.
DESIGNS = {
    "AR(1) mean": (0.0, autoregression, for_a_mean(lags="auto")),
    "clustered mean": (0.0, clustered, for_a_mean(clusters=CLUSTERS)),
    "survival past 1": (np.exp(-1), censored, for_lifetimes(lambda t: t > 1)),
    "restricted mean": (
        1 - np.exp(-HORIZON),
        censored,
        for_lifetimes(lambda t: jnp.minimum(t, HORIZON)),
    ),
    "simulated chance": (
        0.2,
        trials,
        {name: procedure(from_a_simulator, method=name) for name in ("wald", "simulated")},
    ),
}


def coverage(design: str, replicates: int) -> pd.DataFrame:
    """Of 95% intervals in percent, with their median width and the replicates that had none."""
    truth, source, methods = DESIGNS[design]
    study = ab.study(None, truth, source=source, methods=methods, replicates=replicates, key=0)
    rows = {}
    for method, found in study.limits.items():
        lower, upper = np.asarray(found["own"])[:, 0, 0].T
        rows[method] = {
            "coverage": 100 * ((lower <= truth) & (truth <= upper)).mean(),
            "width": np.nanmedian(upper - lower),
            "failed": np.isnan(lower + upper).sum(),
        }
    return pd.DataFrame(rows).T


def main(replicates: int = 10_000) -> None:
    for design in DESIGNS:
        print(f"\n{design}, {replicates:,} replicates")
        print(coverage(design, replicates).round(3))


if __name__ == "__main__":
    main()
