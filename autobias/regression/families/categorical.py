"""Responses that fall in one of several categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from autobias.core.errors import AutobiasError, listing, unknown
from autobias.likelihood import support
from autobias.likelihood.support import Support
from autobias.regression.families.base import Block, Family, Outcome, Response, Row, Start, Values
from autobias.regression.frames import is_factor
from autobias.regression.links import IDENTITY, LOGIT, Linked, LinkLike
from autobias.regression.stable import log1mexp

MOST_CATEGORIES = 32


@dataclass(frozen=True, repr=False)
class _Categories(Family):
    _has_intercept: ClassVar[bool] = False
    _range: ClassVar[Support] = support.unit_interval

    def _labels(self, response: Response) -> tuple[list[Any], str]:
        """The categories in the model's order, and a line that says so."""
        raise NotImplementedError

    def _read(self, response: Response) -> Outcome:
        if not 2 <= (count := len(response.labels())) <= MOST_CATEGORIES:
            raise AutobiasError(
                f"The response {response.name!r} takes {count:,} different value(s), but this "
                f"family needs from 2 to {MOST_CATEGORIES}. Merge categories, or choose another."
            )
        labels, description = self._labels(response)
        codes = pd.Index(labels).get_indexer(np.asarray(response.single()))
        return response.outcome(np.maximum(codes, 0), labels=labels, summary_lines=[description])

    def _support(self, outcome: Outcome) -> Support:
        return support.categorical(len(outcome.labels))

    def _scores(self, values: Values) -> Array:
        """The log-probabilities up to a constant, for a family in which they are linear."""
        raise NotImplementedError

    def _log_probabilities(self, values: Values) -> Array:
        return jax.nn.log_softmax(self._scores(values))

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        return self._log_probabilities(values)[y]

    def _mean(self, values: Values, x: Row) -> Linked:
        log = self._log_probabilities(values)
        others = jax.nn.logsumexp(jnp.where(np.eye(len(log), dtype=bool), -jnp.inf, log), axis=1)
        return Linked(LOGIT, log - others)

    def _variance(self, values: Values, x: Row) -> Array:
        mean = self._mean(values, x)
        return jnp.exp(mean.log + mean.log_complement)

    def _margins(self, values: Values, y: Array, x: Row) -> Array | None:
        scores = self._scores(values)
        return scores[y.astype(int)] - scores

    def _start(self, blocks: Sequence[Block], y: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        return {
            block.key: np.zeros((len(block.labels),) * bool(block.labels) + x[block.key].shape[1:])
            for block in blocks
            if block.part is not None
        }


@dataclass(frozen=True, repr=False)
class Multinomial(_Categories):
    """Baseline-category logits: log(pⱼ/p₀) = xᵀβⱼ.

    Args:
        baseline: The category that the others are compared with. The default is the first.
    """

    baseline: Any = None

    def _names_labels(self) -> bool:
        return self.baseline is not None

    def _labels(self, response: Response) -> tuple[list[Any], str]:
        labels = response.labels()
        if self.baseline is not None:
            if self.baseline not in labels:
                raise unknown(f"label of {response.name!r}:", self.baseline, list(map(str, labels)))
            labels.insert(0, labels.pop(labels.index(self.baseline)))
        return labels, f"Baseline: {response.name} = {labels[0]}."

    def _blocks(self, parts: int, labels: Sequence[Any]) -> list[Block]:
        self._check_parts(parts, ())
        return [Block("beta", IDENTITY, support.real, 0, tuple(map(str, labels[1:])))]

    def _scores(self, values: Values) -> Array:
        return jnp.concatenate([jnp.zeros(1), values["beta"].eta])


class _Ordinal(_Categories):
    _has_cutpoints: ClassVar[bool] = True
    order: Sequence[Any] | None

    def _names_labels(self) -> bool:
        return self.order is not None

    def _labels(self, response: Response) -> tuple[list[Any], str]:
        column = response.single()
        labels = response.labels()
        if self.order is not None:
            order = [self.order] if isinstance(self.order, str) else list(self.order)
            if len(set(order)) < len(order):
                raise AutobiasError(f"order= names a category twice: {order}.")
            response.refuse(column, ~column.isin(order), "is not in order=", "List every category.")
            labels = [label for label in order if label in labels]
        elif isinstance(labels[0], str) and not (is_factor(column) and column.cat.ordered):
            raise AutobiasError(
                f"The response {response.name!r} has labels with no stated order: "
                f"{listing(map(repr, labels))}. List them from lowest to highest in "
                f"{type(self).__name__}(order=[...]), or make the column an ordered categorical."
            )
        return labels, f"Order: {' < '.join(map(str, labels))}."

    def _blocks(self, parts: int, labels: Sequence[Any]) -> list[Block]:
        self._check_parts(parts, ["terms whose effect differs by cut point"])
        cuts = tuple(f"{low}|{high}" for low, high in pairwise(labels))
        return [
            Block("beta", IDENTITY, support.real, 0),
            Block("cutpoints", IDENTITY, support.real, None, cuts),
            Block("partial", IDENTITY, support.real, 1, cuts),
        ][: parts + 1]

    def _effects(self, values: Values) -> Array:
        return values["beta"].eta + (values["partial"].eta if "partial" in values else 0.0)

    def _first_cutpoints(self, counts: np.ndarray, offset: float) -> np.ndarray:
        raise NotImplementedError

    def _start(self, blocks: Sequence[Block], y: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        counts = np.bincount(y.astype(int), weights) + 0.5
        offset = np.mean(x.get("offset", 0.0))
        cutpoints = self._first_cutpoints(counts, float(offset))
        return super()._start(blocks, y, x, weights) | {"cutpoints": cutpoints}


@dataclass(frozen=True, repr=False)
class AdjacentCategory(_Ordinal):
    """Adjacent-category logits: log(pⱼ/pⱼ₊₁) = αⱼ + xᵀβ + zᵀγⱼ, for "y ~ x | z".

    Args:
        order: The categories from lowest to highest. Numbers and ordered categoricals need none.
    """

    order: Sequence[Any] | None = None

    def _scores(self, values: Values) -> Array:
        logits = values["cutpoints"].eta + self._effects(values)
        return np.tri(len(logits), len(logits) + 1).T @ logits

    def _first_cutpoints(self, counts: np.ndarray, offset: float) -> np.ndarray:
        return -np.diff(np.log(counts)) - offset


@dataclass(frozen=True, repr=False)
class Cumulative(_Ordinal):
    """Cumulative link models: link(P(Y ≤ j)) = αⱼ − xᵀβ − zᵀγⱼ, for "y ~ x | z".

    Without a bar and with the logit, this is the proportional odds model.

    Args:
        link: "logit", "probit", "cloglog", "loglog", "cauchit", or a distribution function in JAX.
        order: The categories from lowest to highest. Numbers and ordered categoricals need none.
    """

    link: LinkLike = "logit"
    order: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if self._link.image != (0, 1) and not callable(self.link):
            raise unknown("link", self.link, ["logit", "probit", "cloglog", "loglog", "cauchit"])

    def _cuts(self, values: Values) -> Array:
        return values["cutpoints"].eta - self._effects(values)

    def _log_probabilities(self, values: Values) -> Array:
        cuts = Linked(self._link, self._cuts(values))
        below = cuts.log
        above = cuts.log_complement
        # Subtract in whichever tail is the smaller.
        low = cuts.eta[:-1] + cuts.eta[1:] < 0
        larger = jnp.where(low, below[1:], above[:-1])
        smaller = jnp.where(low, below[:-1], above[1:])
        log = jnp.concatenate([below[:1], larger + log1mexp(smaller - larger), above[-1:]])
        # Crossed cut points are no distribution, even for a response that lies elsewhere.
        return jnp.where(jnp.all(cuts.eta[:-1] <= cuts.eta[1:]), log, jnp.nan)

    def _beyond_the_edge(self) -> str:
        return (
            "Cumulative curves cross where a cut point passes the next, which would give a "
            "category a negative probability. Move terms from after the bar to before it, merge "
            "sparse categories, or use AdjacentCategory, whose curves cannot cross."
        )

    def _margins(self, values: Values, y: Array, x: Row) -> Array | None:
        if callable(self.link):
            return None
        cuts = self._cuts(values)
        position = jnp.arange(len(cuts))
        around = [jnp.sum(cuts * (position == y)), -jnp.sum(cuts * (position == y - 1))]
        return jnp.concatenate([jnp.stack(around), jnp.diff(cuts)])

    def _first_cutpoints(self, counts: np.ndarray, offset: float) -> np.ndarray:
        return self._link.forward(np.cumsum(counts)[:-1] / counts.sum()) + offset
