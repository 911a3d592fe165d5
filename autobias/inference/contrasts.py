"""The functions of the parameters that a hypothesis compares with its null values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Tree
from autobias.inference import text
from autobias.inference.targets import Target, as_texts, equations_of, read_hypothesis
from autobias.likelihood.calling import as_vector
from autobias.likelihood.parameters import Layout, flatten


class Contrasts(NamedTuple):
    """`target` is zero where each is zero, and not at its null value.

    Attributes:
        written: Whether they came as text, and not as a matrix.
    """

    names: list[str]
    target: Target
    written: bool


def _label(row: np.ndarray, layout: Layout) -> str:
    parts = (
        f"{'-' if row[j] < 0 else '+'} {f'{abs(row[j]):g} * ' * bool(abs(row[j]) != 1)}{name}"
        for j, name in enumerate(layout.names)
        if row[j]
    )
    return " ".join(parts).removeprefix("+ ")


def read_contrasts(hypothesis: Any, layout: Layout) -> Contrasts | None:
    """Those of equations in text, or of a matrix with one row. None for other hypotheses."""
    texts = as_texts(hypothesis)
    if texts and not all(map(layout.has, texts)):
        equations = equations_of(texts, layout)
        null = read_hypothesis(hypothesis, layout)
        values = np.array([equation.value for equation in equations], null.shift.dtype)
        target = Target(null.matrix, null.shift - values, null.function)
        return Contrasts([equation.label for equation in equations], target, True)
    is_matrix = not texts and isinstance(hypothesis, list | tuple | np.ndarray | jnp.ndarray)
    if not is_matrix or layout.size == 1 or np.size(hypothesis) != layout.size:
        return None
    target = read_hypothesis(hypothesis, layout)
    return Contrasts([_label(target.matrix[0], layout)], target, False)


def as_function(tau: Any, layout: Layout) -> tuple[Callable[[Tree], Tree], list[str] | None]:
    """`tau` as a function of `theta`. Text, such as "a - b" or a list of those, brings names."""
    if not (texts := as_texts(tau)):
        return tau, None
    equations = equations_of(texts, layout)
    if any(equation.value for equation in equations):
        raise AutobiasError(f'A quantity is an expression, such as "a - b"; got {tau!r}.')

    def written(theta: Tree) -> Array:
        flat = flatten(theta, "theta")[0] if None in layout.shapes else as_vector(theta)
        values = jnp.stack([text.evaluate(equation.expression, flat) for equation in equations])
        return values[0] if isinstance(tau, str) and len(values) == 1 else values

    return written, [equation.label for equation in equations]
