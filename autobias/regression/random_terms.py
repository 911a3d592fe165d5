"""The terms such as (1 + x | g) in a formula, and the covariance matrix of their effects."""

import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.errors import AutobiasError, listing
from autobias.likelihood.design import whitening
from autobias.likelihood.model import MOST_RANDOM
from autobias.numerics.normal_rules import NormalRule, gauss_hermite, grid
from autobias.regression.families.base import Row
from autobias.regression.formula import split_outside

# The key in `theta` of the variances and covariances.
RANDOM = "random"
# For a mean over the effects: the spacing and reach of the grid for one predictor, and the
# Gauss–Hermite nodes that several logits share out along their axes.
_GRID = 0.1, 14
_NODES = 60
_NAME = re.compile(r"(?:C|factor)\(\s*(.*?)\s*\)")


class RandomTerm(NamedTuple):
    """What stands before and after the bar. With two bars, the effects are independent."""

    terms: str
    factor: tuple[str, ...]
    is_independent: bool


def key_of(number: int) -> str:
    """The key in `x` of a term's columns."""
    return f"(z{number})"


def _read_term(text: str) -> RandomTerm | None:
    inner = text.strip()[1:-1]
    is_bracketed = text.strip()[:1] == "(" and len(split_outside(f"{inner}|", "|")[-1]) == 0
    if not is_bracketed or len(pieces := split_outside(inner, "|")) == 1:
        return None
    terms, *between, factor = (piece.strip() for piece in pieces)
    if between not in ([], [""]) or not terms or not factor:
        raise AutobiasError(f"Write a random effect as (1 | group) or (1 + x | group); got {text}.")
    if any(len(split_outside(factor, mark)) > 1 for mark in "/+*"):
        raise _several([factor])
    names = [name.strip() for name in split_outside(factor, ":")]
    names = [found[1] if (found := _NAME.fullmatch(name)) else name for name in names]
    return RandomTerm(terms, tuple(name.strip("`") for name in names), bool(between))


def _several(factors: Sequence[str]) -> AutobiasError:
    return AutobiasError(
        f"Crossed or nested random effects ({listing(factors)}) are not supported: there can be "
        "one grouping factor. Keep the one with the most levels random, and write the other as "
        'a fixed effect, as in "y ~ x + C(site) + (1 | subject)".'
    )


def _spelling(term: RandomTerm) -> tuple[set[str], set[str], bool]:
    parts = {"".join(part.split()) for part in split_outside(term.terms, "+")}
    return parts - {"1"}, set(term.factor), term.is_independent


def split_random(predictor: str) -> tuple[str, list[RandomTerm]]:
    """A predictor without its random terms, and those."""
    if "|" not in predictor:
        return predictor, []
    fixed = ""
    found = list[RandomTerm]()
    for added in split_outside(predictor, "+"):
        for number, text in enumerate(split_outside(added, "-")):
            if (term := _read_term(text)) is None:
                fixed += f" {'-' if number else '+'} {text.strip()}" * bool(text.strip())
                continue
            others = [other for other in found if _spelling(other) != _spelling(term)]
            if number and others == found:
                raise AutobiasError(
                    f"The formula has no random term {text.strip()} to take away. Write the term "
                    "as it stands there, or write out the whole new formula."
                )
            found = others + [term] * (not number)
    if len(factors := {":".join(sorted(term.factor)) for term in found}) > 1:
        raise _several(sorted(factors))
    return fixed.removeprefix(" + ") or "1", found


def _root(variance: Array) -> Array:
    """With no slope at zero, where a variance may be held."""
    return jnp.where(
        variance > 0,
        jnp.sqrt(jnp.where(variance > 0, variance, 1)),
        jnp.where(variance < 0, jnp.nan, 0),
    )


def _cholesky(matrix: Sequence[Sequence[Array]]) -> list[list[Array]]:
    """Written out, since a kernel needs it at each of many points."""
    factor: list[list[Array]] = [[0.0] * len(matrix) for _ in matrix]
    for a in range(len(matrix)):
        for b in range(a + 1):
            rest = matrix[a][b] - sum(factor[a][c] * factor[b][c] for c in range(b))
            factor[a][b] = (
                _root(rest) if a == b else rest / jnp.where(factor[b][b] == 0, 1, factor[b][b])
            )
    return factor


@dataclass(frozen=True, eq=False)
class RandomPart:
    """Each logit has an effect of each column. The variances come first, and then the covariances.

    Attributes:
        columns: The names of each term's.
        logits: Their labels, for a family that has several.
        axes: Makes the columns of each term orthonormal, so that a year does as well as an age.
    """

    terms: Sequence[RandomTerm]
    columns: Sequence[Sequence[str]]
    logits: Sequence[str]
    axes: np.ndarray

    @classmethod
    def of(
        cls,
        terms: Sequence[RandomTerm],
        columns: Mapping[str, Sequence[str]],
        logits: Sequence[str],
        x: Row,
    ) -> "RandomPart":
        part = cls(
            terms, [columns[key_of(number)] for number in range(len(terms))], logits, np.eye(0)
        )
        if not 0 < len(part.effects) <= MOST_RANDOM:
            raise AutobiasError(
                f"There must be from 1 to {MOST_RANDOM} random effects for each cluster, and the "
                f"formula has {len(part.effects):,}: {listing(part.effects) or 'none'}."
            )
        if len(set(part.effects)) < len(part.effects):
            raise AutobiasError(
                f"A random effect occurs twice among {listing(part.effects)}. A term has an "
                "intercept unless it starts with 0, as in (1 | g) + (0 + x | g)."
            )
        z = np.hstack([x[key_of(number)] for number in range(len(terms))])
        # `loading` gives every logit the same axes, which must therefore not mix logits.
        gram = np.kron(np.eye(max(len(logits), 1)), z.T @ z / len(z)) * part.places.any(0)
        return replace(part, axes=whitening(gram)[0])

    @cached_property
    def effects(self) -> list[str]:
        names = [name for term in self.columns for name in term]
        return [f"{logit}:{name}" for logit in self.logits for name in names] or names

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The entry of the matrix that each parameter is."""
        sets = [
            (number, name if term.is_independent else "")
            for number, term in enumerate(self.terms)
            for name in self.columns[number]
        ] * max(len(self.logits), 1)
        apart = combinations(range(len(sets)), 2)
        return [(a, a) for a in range(len(sets))] + [(a, b) for a, b in apart if sets[a] == sets[b]]

    @property
    def names(self) -> list[str]:
        factor = ":".join(self.terms[0].factor)
        effects = self.effects
        return [
            f"var({effects[a]} | {factor})"
            if a == b
            else f"cov({effects[a]}, {effects[b]} | {factor})"
            for a, b in self.pairs
        ]

    @property
    def places(self) -> np.ndarray:
        places = np.zeros((len(self.pairs), *(len(self.effects),) * 2))
        for place, (a, b) in zip(places, self.pairs, strict=True):
            place[a, b] = place[b, a] = 1
        return places

    def _root(self, entries: Array) -> list[list[Array]]:
        """The Cholesky factor of the covariance of the orthonormal columns' effects."""
        inverse = np.linalg.inv(self.axes)
        rows, columns = np.transpose(self.pairs)
        change = (inverse @ self.places @ inverse.T)[:, rows, columns]
        size = range(len(self.effects))
        covariances = dict(zip(self.pairs, entries @ change, strict=True))
        return _cholesky(
            [[covariances.get((min(a, b), max(a, b)), 0.0) for b in size] for a in size]
        )

    def root(self, entries: Array) -> np.ndarray:
        """L, where the effects are Lu."""
        return self.axes @ np.array(self._root(entries))

    def loading(self, entries: Array, x: Row) -> list[list[Array]]:
        """How the draws move one row's predictor, or each of its logits."""
        raw = jnp.concatenate([x[key_of(number)] for number in range(len(self.terms))])
        z = list((raw[:, None] * self.axes[: len(raw), : len(raw)]).sum(0))
        root = self._root(entries)
        return [
            [
                sum(value * root[first + j][b] for j, value in enumerate(z) if first + j >= b)
                for b in range(len(root))
            ]
            for first in range(0, len(root), len(z))
        ]

    def shift(self, entries: Array, x: Row, u: Array) -> Array:
        """The random part of one row's predictor."""
        found: list[Array] = [sum(map(operator.mul, row, u)) for row in self.loading(entries, x)]
        return jnp.stack(found) if self.logits else found[0]

    def shifts(self, entries: Array, x: Row) -> NormalRule:
        """Values that the random part of one row's predictor takes, with their weights."""
        loading = jnp.array(self.loading(entries, x), float)
        if len(self.logits) > 1:
            nodes, log_weights = gauss_hermite(_NODES // len(self.logits), len(self.effects))
            return NormalRule(nodes @ loading.T, log_weights)
        nodes, log_weights = grid(*_GRID, 1)[0]
        shifts = nodes * _root((loading**2).sum())
        return NormalRule(shifts if self.logits else shifts[:, 0], log_weights)

    def start(self, variance: float, is_diagonal: bool) -> np.ndarray:
        """A covariance under which the predictor has about this variance."""
        matrix = self.axes @ self.axes.T
        if is_diagonal:
            matrix = np.diag(1 / np.linalg.inv(matrix).diagonal())
        return np.array([matrix[pair] for pair in self.pairs]) * variance / len(matrix)
