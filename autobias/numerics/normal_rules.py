"""Nodes and weights for the mean of a function of q standard normal variables."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.shapes import Array

# Past this many nodes NumPy's weights overflow.
_MOST_BY_NUMPY = 150


class NormalRule(NamedTuple):
    """E[f(Z)] = Σ f(nodes) exp(log_weights)."""

    nodes: Float[Array, "nodes q"]
    log_weights: Float[Array, " nodes"]


def _within(line: NormalRule, q: int, reach: float) -> tuple[NormalRule, np.ndarray]:
    """The product of q rules without its corners, and each node's places along the axes."""
    places = np.indices((len(line.nodes),) * q).reshape(q, -1).T
    places = places[(line.nodes[places] ** 2).sum(1) <= reach**2]
    return NormalRule(line.nodes[places], line.log_weights[places].sum(1)), places


@cache
def gauss_hermite(count: int, q: int) -> NormalRule:
    """With `count` nodes along each axis."""
    if count <= _MOST_BY_NUMPY:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    else:
        from scipy.special import roots_hermitenorm  # Slow to import, and seldom needed.

        nodes, weights = roots_hermitenorm(count)
    line = NormalRule(nodes[weights > 0], np.log(weights[weights > 0] / weights.sum()))
    return _within(line, q, max(1.01 * line.nodes.max(), 9))[0]


@cache
def grid(spacing: float, reach: float, q: int) -> tuple[NormalRule, Float[Array, "nodes patterns"]]:
    """The trapezoid rule, and signs that alternate along each set of axes.

    A sum with such signs is the error of a rule with half the nodes. For a smooth function this
    rule's own error is about the square of that.
    """
    nodes = spacing * np.arange(-int(reach / spacing), int(reach / spacing) + 1)
    rule, places = _within(NormalRule(nodes, -(nodes**2) / 2), q, reach)
    log_weights = rule.log_weights - np.log(np.exp(rule.log_weights).sum())
    patterns = np.array(list(product((0, 1), repeat=q))[1:])
    return rule._replace(log_weights=log_weights), (-1.0) ** (places @ patterns.T)
