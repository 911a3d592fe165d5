"""A family joined to its predictors: the model that the engine sees."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from autobias.core.errors import AutobiasError, UnidentifiedError
from autobias.core.shapes import Tree
from autobias.likelihood.absorbed import AbsorbingLoglik
from autobias.likelihood.clustering import DRAWS
from autobias.likelihood.cone import WithCovariance
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.likelihood.model import Model
from autobias.likelihood.support import Support, positive
from autobias.likelihood.terms import Names, Term
from autobias.numerics.counting import binned
from autobias.regression.families.base import Block, Family, Outcome, Row
from autobias.regression.families.partial import Relative
from autobias.regression.links import IDENTITY, LOG, LOGIT, Linked
from autobias.regression.random_terms import RANDOM, RandomPart

# Starts for the variance between clusters: for a family with no single intercept; and otherwise at
# least these shares of the residuals' variance and of the predictors' mean square, since a start
# at zero would stay there.
_START_VARIANCE = 0.5
_LEAST_OF_RESIDUALS = 1 / 20
_LEAST_OF_PREDICTORS = 1e-12


@dataclass(frozen=True)
class Structure:
    """`theta` has an entry for each block, and `x` has that block's matrix under the same key.

    Absorbed effects come with each row of `x`, unless `theta` holds them all.
    """

    family: Family
    blocks: Sequence[Block]
    absorbs: bool = False
    random: RandomPart | None = None

    @property
    def compares_within(self) -> bool:
        """Whether each unit or stratum has a level of its own, so that only differences inform."""
        return self.absorbs or isinstance(self.family, Relative)

    def values(self, theta: Tree, x: Row) -> dict[str, Linked]:
        """The parameters of one row."""
        values = {}
        for block in self.blocks:
            eta = theta[block.key] if block.part is None else theta[block.key] @ x[block.key]
            if block.key == "beta" and "offset" in x:
                eta = eta + x["offset"]
            if block.key == "beta" and self.absorbs:
                eta = eta + (theta[EFFECT][x[GROUP].astype(int)] if EFFECT in theta else x[EFFECT])
            if block.key == "beta" and self.random and DRAWS in x:
                eta = eta + self.random.shift(theta[RANDOM], x, x[DRAWS])
            values[block.key] = Linked(block.link, eta)
        return values

    def loglik(self, theta: Tree, y: Array, x: Row) -> Array:
        return self.family._loglik(self.values(theta, x), y, x)

    def mean(self, theta: Tree, x: Row) -> Linked:
        """The mean of one row, or its categories' probabilities; over any draws that `x` lacks."""
        values = self.values(theta, x)
        mean = self.family._mean(values, x)
        link, eta = values["beta"]
        if self.random is None or DRAWS in x:
            return mean
        shifts, log_weights = self.random.shifts(theta[RANDOM], x)

        def log_average(part: str) -> Array:
            return jax.nn.logsumexp(shifted(part).T + log_weights, -1)

        def shifted(part: str) -> Array:
            def at(shift: Array) -> Array:
                return getattr(
                    self.family._mean(values | {"beta": Linked(link, eta + shift)}, x), part
                )

            return jax.vmap(at)(shifts)

        if mean.link.image == LOGIT.image:
            return Linked(LOGIT, log_average("log") - log_average("log_complement"))
        if mean.link.name == LOG.name:
            return Linked(LOG, log_average("log"))
        return Linked(IDENTITY, np.exp(log_weights) @ shifted("value"))

    @property
    def flat_order(self) -> list[Block]:
        return sorted(self.blocks, key=lambda block: (block.key != "beta", block.key))

    def _names(self, columns: Mapping[str, Sequence[str]]) -> list[str]:
        names: list[str] = []
        keys = {block.key for block in self.blocks[1:]}
        for block in self.flat_order:
            if block.part is None:
                names += block.labels or [block.name]
            elif block.key == "beta" and not block.labels:
                # A column may share its name with a parameter, such as "scale".
                names += [f"`{name}`" if name in keys else name for name in columns["beta"]]
            else:
                prefixes = block.labels or [block.name]
                names += [f"{prefix}:{name}" for prefix in prefixes for name in columns[block.key]]
        names += self.random.names if self.random else []
        if not names:
            term = " that varies within units or strata" if self.compares_within else ", such as 1"
            raise UnidentifiedError(f"The formula leaves nothing to estimate. Add a term{term}.")
        if repeated := [name for name in names if names.count(name) > 1]:
            raise AutobiasError(
                f"Two coefficients would be named {repeated[0]!r}. Rename a column."
            )
        return names

    @property
    def unlinked(self) -> dict[str, Support]:
        """The ranges of the further parameters that are estimated as themselves."""
        return {
            block.key: block.range
            for block in self.blocks
            if block.part is None and block.link is IDENTITY and not block.labels
        }

    def model(
        self, outcome: Outcome, columns: Mapping[str, Sequence[str]], terms: Sequence[Term] = ()
    ) -> Model:
        """The model, given the names of each matrix's columns."""
        support = self.family._support(outcome)
        names = Names.of(self._names(columns), terms)
        if isinstance(self.family, Relative):
            return Model(self.family._coupled(self.loglik), expectation="observed", names=names)
        if self.random:
            count = len(self.random.effects)
            mixed = WithCovariance(self.loglik, self.random.places)
            bounds = self.unlinked | dict.fromkeys(self.random.names[:count], positive)
            return Model(mixed, support, constraints=bounds, names=names, random=count)
        loglik: Callable[..., Array] = AbsorbingLoglik(self.loglik) if self.absorbs else self.loglik
        if self.family._ends_in_a_variance and len(self.unlinked) and not self.absorbs:
            loglik = WithCovariance(loglik, np.ones((1, 1, 1)))
        return Model(loglik, support, constraints=self.unlinked, names=names)

    def start(self, outcome: Outcome, x: Row, holds_some: bool) -> tuple[Tree, Row]:
        """Starting values, with the mean's coefficients first; and `x` with any effects' own."""
        weights = np.ones(len(outcome.y)) if outcome.weights is None else outcome.weights
        counted = slice(None) if weights.all() else weights > 0
        rows = {key: column[counted] for key, column in x.items()}
        y = outcome.y[counted]
        weights = weights[counted]
        if self.absorbs:
            start, effects = self._start_within(y, rows, weights, int(x[GROUP].max()) + 1)
            x = {**x, EFFECT: effects[x[GROUP].astype(int)]}
        else:
            start = self.family._start(self.blocks, y, rows, weights)
        start = {block.key: start[block.key] for block in self.flat_order}
        if self.random:
            variance = self._variance_between(start["beta"], y, rows, weights)
            start[RANDOM] = self.random.start(variance, holds_some)
        # JAX sorts the keys of a plain dict.
        return start if list(start) == sorted(start) else OrderedDict(start), x

    def _variance_between(
        self, beta: np.ndarray, y: np.ndarray, x: Row, weights: np.ndarray
    ) -> float:
        """Roughly that of the clusters' mean predictors."""
        if not self.family._has_intercept:
            return _START_VARIANCE
        fitted = x["beta"] @ beta + x.get("offset", 0.0)
        clusters = np.unique(x[GROUP], return_inverse=True)[1]
        rest = self.family._rough_predictors(y, x, weights) - fitted
        means = np.bincount(clusters, rest * weights) / np.bincount(clusters, weights)
        least = _LEAST_OF_RESIDUALS * rest.var(), _LEAST_OF_PREDICTORS * np.mean(fitted**2)
        return max(means.var() / 2, *least) or 1.0

    def moved(self, x: Row, change: np.ndarray) -> Row:
        """`x` with effects that keep each unit's mean predictor as the coefficients `change`."""
        units = x[GROUP].astype(int)
        means = np.bincount(units, x["beta"] @ change) / np.bincount(units)
        return {**x, EFFECT: x[EFFECT] - means[units]}

    def _start_within(
        self, y: np.ndarray, x: Row, weights: np.ndarray, count: int
    ) -> tuple[Tree, np.ndarray]:
        """The family's start from differences within units, and the effects that go with it."""
        units = x[GROUP].astype(int)
        offset = x.get("offset", 0.0)
        rough = self.family._rough_predictors(y, x, weights) - offset
        sums = binned(units, np.vstack([np.ones(len(y)), rough, x["beta"].T]) * weights, count)
        means = sums[1:] / np.where(sums[0] > 0, sums[0], 1)
        within = {"beta": x["beta"] - means[1:].T[units], "offset": offset + means[0, units]}
        start = self.family._start(self.blocks, y, {**x, **within}, weights)
        return start, means[0] - start["beta"] @ means[1:]
