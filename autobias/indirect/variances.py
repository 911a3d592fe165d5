"""The variance of the intermediate statistic."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import by_precision, float_type, is_traced, take
from autobias.core.errors import AutobiasError, warn
from autobias.core.random import as_key
from autobias.equations.reading import Equations
from autobias.equations.resampling import check_whole, draw_counts, over_keys, too_many_lost
from autobias.indirect.statistics import Statistic, call_untraced, evaluate, root_of
from autobias.inference.intervals import check_choice
from autobias.likelihood.data import as_numbers
from autobias.tracing.program import Traced

LABELS = {
    "sandwich": "the sandwich",
    "bootstrap": "the bootstrap, taking the rows as independent",
    "simulated": "simulation at the estimate",
    "given": "as given",
}
_FEWEST_ROWS = 10


class Observed(NamedTuple):
    """The statistic with its variance, which is None where the bridge works it out."""

    s: Any
    cov: Any
    equations: Equations | None
    status: Any


def _redraw_root(shared: Any, raw: Array) -> Array:
    equations, *rest = shared
    counts = draw_counts(jax.random.wrap_key_data(raw), equations.length, equations.weights)
    found = root_of(equations.with_counts(counts), *rest)
    return jnp.where(found.status == 0, found.theta, jnp.nan)


def _redraw_rows(shared: tuple[Traced, Any], raw: Array) -> Array:
    function, data = shared
    n = len(jax.tree.leaves(data)[0])
    return function(take(data, jax.random.randint(jax.random.wrap_key_data(raw), (n,), 0, n)))


def row_count(data: Any) -> int | None:
    """The number of rows, if every part of the data has the same."""
    leaves = jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, list))
    lengths = {np.shape(leaf)[:1] for leaf in leaves}
    return next(iter(lengths))[0] if len(lengths) == 1 and () not in lengths else None


def _redraw_in_python(statistic: Statistic, n: int, key: Any, replicates: int) -> np.ndarray:
    generator = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))

    def one() -> np.ndarray:
        rows = generator.integers(n, size=n)

        def pick(leaf: Any) -> Any:
            if hasattr(leaf, "iloc"):
                return leaf.iloc[rows].reset_index(drop=True)
            return [leaf[i] for i in rows] if isinstance(leaf, list) else leaf[rows]

        data = jax.tree.map(pick, statistic.data, is_leaf=lambda node: isinstance(node, list))
        return call_untraced(statistic.function, data)

    return np.array([one() for _ in range(replicates)])


def _bootstrap(statistic: Statistic, s: Any, key: Any, replicates: int) -> tuple[Any, list[str]]:
    n, equations = row_count(statistic.data), statistic.equations
    if equations is not None:
        check_whole(equations.weights)
        shared = equations, s, statistic.box, statistic.is_mean or None
        draws = over_keys(_redraw_root, shared, key, replicates, equations.length * len(s))
    elif n is None or n < _FEWEST_ROWS:
        raise AutobiasError(
            f"The bootstrap needs data with one row for each of at least {_FEWEST_ROWS} "
            "independent observations. For a table of counts or a summary, give cov=."
        )
    elif isinstance(statistic.function, Traced):
        draws = over_keys(_redraw_rows, (statistic.function, statistic.data), key, replicates, n)
    else:
        draws = _redraw_in_python(statistic, n, key, replicates)
    numpy, notes = jnp if is_traced(draws) else np, []
    kept = numpy.isfinite(draws).all(axis=1, keepdims=True)
    if numpy is np and not kept.all():
        notes.append(
            f"The statistic could not be computed in {(~kept).sum():,} of {replicates:,} "
            "bootstrap samples, which its variance leaves out."
        )
        if kept.mean() < 0.5:
            raise AutobiasError(f"{notes[0]} Too few remain: choose another cov=.")
        warn(notes[0])
    deviations = numpy.where(kept, draws - numpy.where(kept, draws, 0).sum(axis=0) / kept.sum(), 0)
    return deviations.T @ deviations / numpy.where(
        too_many_lost(~kept), np.nan, kept.sum() - 1
    ), notes


def read_matrix(given: Any, size: int, name: str) -> Any:
    """A symmetric matrix, given whole or by its diagonal."""
    matrix = as_numbers(given, name).astype(float_type())
    numpy = jnp if is_traced(matrix) else np
    matrix = numpy.diag(matrix.ravel()) if matrix.ndim < 2 else matrix
    if matrix.shape != (size, size):
        raise AutobiasError(
            f"{name} must be a {size}×{size} matrix or its diagonal; got shape {np.shape(given)}."
        )
    if numpy is np:
        scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
        if not np.isfinite(matrix).all() or (np.abs(matrix - matrix.T) > 1e-5 * scale).any():
            raise AutobiasError(f"{name} must be finite and symmetric.")
    return matrix


def source_of(cov: Any, statistic: Statistic, simulated: bool) -> str:
    """Where the variance will come from."""
    if cov is None:
        return "simulated" if simulated else "sandwich" if statistic.equations else "bootstrap"
    if not isinstance(cov, str):
        return "given"
    source = check_choice("cov", cov, ("sandwich", "bootstrap", "simulated"))
    if source == "simulated" and not simulated:
        raise AutobiasError('cov="simulated" needs simulate=.')
    if source == "sandwich" and statistic.equations is None:
        raise AutobiasError(
            "The sandwich needs each row's contribution. Write the statistic with Means or "
            'Auxiliary, or use cov="bootstrap".'
        )
    return source


def observe(
    statistic: Statistic, source: str, cov: Any, data: Any, key: Any, replicates: int
) -> tuple[Observed, list[str]]:
    """The statistic and its variance, with anything that was warned about."""
    (s, sandwich, status), notes = evaluate(statistic), list[str]()
    if source == "bootstrap":
        cov, notes = _bootstrap(statistic, s, key, replicates)
    elif source == "given":
        cov = read_matrix(cov(data) if callable(cov) else cov, len(s), "cov")
    else:
        cov = sandwich if source == "sandwich" else None
    if source in ("bootstrap", "sandwich"):
        # Rounding gives a constant a tiny variance, which would pass for great precision.
        varies = cov.diagonal() > by_precision(1e-26, 1e-12) * s**2
        cov = cov * varies * varies[:, None]
    return Observed(s, cov, statistic.equations, status), notes
