"""How the clusters of a model with random effects travel: inside `x`, wherever that goes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.core.shapes import Tree
from autobias.likelihood.calling import accepts
from autobias.likelihood.columns import read_column
from autobias.likelihood.data import read_data
from autobias.likelihood.grouped import GROUP
from autobias.likelihood.labels import numbered
from autobias.likelihood.model import Model

# The keys in `x` of each row's standard normal draws, which sorts first, and of the user's own `x`.
DRAWS = "(draws)"
_GIVEN = "(x)"


def is_clustered(x: Tree) -> bool:
    return isinstance(x, dict) and DRAWS in x


def given_x(x: Tree) -> Tree:
    """`x` as the user gave it. A regression's design holds its clusters beside the rest."""
    return x[_GIVEN] if is_clustered(x) and _GIVEN in x else x


def given_draws(function: Callable[..., Any], *leading: Tree, x: Tree) -> Any:
    """Call a user's function with `x` and then u, or without `x` where it can do without."""
    given = given_x(x)
    if given is None and accepts(function, len(leading) + 1):
        return function(*leading, x[DRAWS])
    return function(*leading, given, x[DRAWS])


def clustered(
    model: Model | Callable[..., Any], x: Any, clusters: Any, y: Any = None
) -> tuple[Tree, list[Any] | None]:
    """`x` as the engine takes it, and the clusters' labels if they were given."""
    if not (draws := getattr(model, "random", 0)):
        if clusters is not None:
            raise AutobiasError(
                "clusters= goes with Model(..., random=). For standard errors that allow for "
                "clusters, use fit.robust(clusters=)."
            )
        return x, None
    if clusters is None:
        if is_clustered(x):
            return x, None
        raise AutobiasError("A model with random effects needs clusters=, a label for each row.")
    rows = None if y is not None or x is not None else read_column(clusters).values.size
    data = read_data(y, given_x(x), None, rows, joint=False, allow_infinite_x=True)
    index, labels = numbered(data.origin.labels(clusters, "clusters"), data.n, "clusters")
    is_design = is_clustered(x) and _GIVEN not in x
    return (x if is_design else {_GIVEN: data.x}) | with_groups(index, draws), labels


def with_groups(index: np.ndarray, draws: int) -> dict[str, np.ndarray]:
    """The entries of `x` that give each row its cluster."""
    return {GROUP: index.astype(float), DRAWS: np.zeros((len(index), draws))}
