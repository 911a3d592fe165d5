"""Bootstrap samples as frequencies of the rows, and what is done when samples are lost."""

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError, warn
from autobias.core.random import typed
from autobias.core.shapes import ByRow, Flag, Key, Scalar
from autobias.likelihood.equations import RowEquations

_LEAST_KEPT = 0.5
# Under a transformation failed samples cannot be warned about, so more than this share gives NaN.
_MOST_FAILED_IN_SILENCE = 0.02


def check_whole(weights: ByRow | None) -> None:
    """Refuse to resample frequencies that do not count observations."""
    if weights is not None and not is_traced(weights) and (weights != np.round(weights)).any():
        raise AutobiasError(
            "The bootstrap resamples observations, so the weights must be whole numbers. Round "
            "them, or use a method that does not resample."
        )


def draw_counts(equations: RowEquations, key: Key, probabilities: ByRow | None = None) -> ByRow:
    """How often each row occurs in one bootstrap sample."""
    key, length, weights = typed(key), equations.length, equations.weights
    shares: ByRow = weights if probabilities is None else probabilities
    if weights is not None and equations.unpooled is equations:
        return jax.random.multinomial(key, weights.sum(), shares / shares.sum(), dtype=float_type())
    if shares is None:
        rows = (length * jax.random.uniform(key, (length,))).astype(int)
    else:
        rows = jax.random.choice(key, length, (length,), p=shares / shares.sum())
    # Overlapping blocks are worth fewer observations than there are blocks.
    is_drawn = jnp.arange(length) < jnp.round(equations.n)
    return jnp.zeros(length).at[rows].add(is_drawn.astype(float_type()))


def check_losses(kept: Flag, failed: Flag, notes: list[str], remedy: str) -> Scalar:
    """Warn of lost samples, or refuse too many. In a trace the result is NaN for that, else 1."""
    too_few = kept.mean() < _LEAST_KEPT
    if is_traced(kept):
        return jnp.where(too_few | (failed.mean() > _MOST_FAILED_IN_SILENCE), jnp.nan, 1)
    if too_few:
        raise AutobiasError(f"{' '.join(notes)} Too few remain: {remedy}.")
    if not kept.all():
        warn(" ".join(notes))
    return np.float64(1)
