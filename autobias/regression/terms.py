"""Which coefficients belong to which term of a formula."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from autobias.likelihood.terms import Term
from autobias.regression.families.base import Block
from autobias.regression.formula import expressions_of
from autobias.regression.matrices import Matrix
from autobias.regression.structure import Structure

# An aliased column involves another if that has at least this part in it.
_INVOLVED = 1e-6


class _Found(NamedTuple):
    term: Term
    predictor: str
    factors: frozenset[str]


def _restrictions(matrix: Matrix, own: np.ndarray) -> np.ndarray | None:
    """Without the columns `own`, those of other terms that were aliased with them come back."""
    if matrix.relation is None:
        return None
    rows = matrix.implied + np.flatnonzero(own[matrix.kept])
    scaled = matrix.relation * matrix.sizes[:, None]
    scaled = (scaled / np.maximum(np.abs(scaled).max(axis=0), 1e-300))[rows][:, ~own[~matrix.kept]]
    if not (np.abs(scaled) > _INVOLVED).any():
        return None
    vectors, values, _ = np.linalg.svd(scaled)
    return vectors[:, np.sum(values > _INVOLVED) :].T * matrix.sizes[rows]


def _of_block(
    structure: Structure, block: Block, matrix: Matrix, start: int, taken: set[str]
) -> Iterator[_Found]:
    language = matrix.language
    copies = max(len(block.labels), 1)
    column = 0
    prefix = "" if block.key == "beta" or block.labels else f"{block.name}:"
    for row in matrix.spec.structure:
        own = np.zeros(len(matrix.kept), bool)
        own[column : (column := column + len(row.columns))] = True
        factors = expressions_of([row.term])
        kept = np.flatnonzero(own[matrix.kept])
        if factors == ["1"] or (not len(kept) and block.key == "beta" and taken):
            continue
        name = prefix + language.restore(":".join(factors))
        is_parameter = name in (other.key for other in structure.blocks[1:])
        if is_parameter or (name == "beta" and "beta" not in matrix.names):
            name = f"`{name}`"
        positions = start + (len(matrix.names) * np.arange(copies)[:, None] + kept).ravel()
        # With one variable to each factor, "g:x" will do for C(g):log(x).
        variables = [language.used([factor]) for factor in factors]
        is_plain = all(len(used) == 1 for used in variables)
        spellings = (prefix + ":".join(used[0] for used in variables),) if is_plain else ()
        rows = _restrictions(matrix, own)
        whole = None if rows is None else tuple(map(tuple, np.kron(np.eye(copies), rows).tolist()))
        term = Term(name, tuple(positions.tolist()), spellings, (), whole)
        yield _Found(term, prefix, frozenset(factors))


def find_terms(structure: Structure, matrices: Mapping[str, Matrix]) -> list[Term]:
    """Every term but the intercepts, in the order of the coefficients."""
    found = list[_Found]()
    start = 0
    # A term whose effect differs by cut point has taken the place of its common effect.
    by_cut = {"partial"} if "partial" in matrices and structure.family._has_cutpoints else set()
    for block in structure.flat_order:
        copies = max(len(block.labels), 1)
        if block.part is not None:
            found += _of_block(structure, block, matrices[block.key], start, by_cut)
            copies *= len(matrices[block.key].names)
        start += copies
    return [
        own.term._replace(
            within=tuple(
                other.term.name
                for other in found
                if other.predictor == own.predictor and own.factors < other.factors
                if other.term.positions
            )
        )
        for own in found
    ]
