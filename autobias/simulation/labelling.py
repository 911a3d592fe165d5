"""Matches what a user's method returns to a study's parameters: by label, wherever it has any."""

import math
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from autobias.core.arrays import namespace
from autobias.core.errors import AutobiasError, listing
from autobias.core.shapes import Array
from autobias.likelihood.calling import as_vector
from autobias.likelihood.parameters import Layout, is_as_written, path_name

# What `path_name` calls the parts of a tree that have no names.
_UNNAMED = "theta"
# The name of an entry in a Series, around its label.
_INDEXED = re.compile(rf"^{_UNNAMED}\[(.*)\]$")


class Labelled(NamedTuple):
    """Flat numbers.

    Attributes:
        places: Where each stood in its tree, as "beta[1]".
        labels: Any other name that each had, as from the index of a Series.
    """

    values: Array
    places: list[str]
    labels: list[str | None]
    is_as_written: bool = True

    @property
    def is_bare(self) -> bool:
        return not any(self.labels) and all(map(_is_unnamed, self.places))


def _is_unnamed(place: str) -> bool:
    return place.partition("[")[0] == _UNNAMED and "." not in place


def _places(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(shape)]


def of_layout(values: Array, layout: Layout) -> Labelled:
    """Flat parameters, as a fit or the truth names them."""
    leaves = zip(layout.leaf_names, layout.shapes, strict=True)
    places = [p for name, shape in leaves if shape is not None for p in _places(name, shape)]
    labels = [
        None if name == place else _INDEXED.sub(r"\1", name)
        for name, place in zip(layout.names, places, strict=True)
    ]
    return Labelled(values, places, labels)


def _index(leaf: Any) -> Any:
    """A label for each number in a Series, or in a table of one row or one column."""
    shape = np.shape(leaf)
    is_table = hasattr(leaf, "columns") and len(shape) == 2
    if is_table and shape[0] == 1:
        return leaf.columns
    if hasattr(leaf, "iloc") and shape[1:] in ((), (1,)):
        return leaf.index
    return [None] * math.prod(shape)


def as_reals(leaf: Any) -> Any:
    """Numbers, with NaN for any that are masked or complex."""
    values = leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    if np.iscomplexobj(values):
        return namespace(values.real).where(values.imag == 0, values.real, np.nan)
    return values


def labelled(tree: Any) -> Labelled:
    """The numbers in a pytree whose leaves may be columns of pandas or another library."""
    if isinstance(tree, Labelled):
        return tree
    leaves = []
    places = []
    labels: list[str | None] = []
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        values = as_reals(leaf)
        leaves.append(values)
        places += _places(path_name(path), np.shape(values))
        labels += [label if isinstance(label, str) else None for label in _index(leaf)]
    return Labelled(as_vector(leaves), places, labels, is_as_written(tree))


def _position(place: str, label: str | None, truth: Labelled) -> int | None:
    """That of one number among the parameters."""
    for name in (f"{place.partition('[')[0]}[{label}]", label) if label else (place,):
        for known in (truth.labels, truth.places):
            if name in known:
                return known.index(name)
    if place in truth.places and not _is_unnamed(place):
        # Within one leaf, numbers are in order unless both sides name them.
        position = truth.places.index(place)
        return None if truth.labels[position] else position
    return None


def positions(found: Labelled, layout: Layout, is_truth_as_written: bool) -> np.ndarray:
    """For each parameter, its position among the numbers that were `found`."""
    truth = of_layout(found.values, layout)
    names = listing(layout.names)
    if layout.size == 1:
        return np.arange(1)
    if found.is_bare or truth.is_bare:
        if not (is_truth_as_written and found.is_as_written):
            raise AutobiasError(
                "A method's result and the truth cannot be matched by label, and one is a dict "
                "whose keys are not in alphabetical order, which is the flat one. Return estimates "
                "shaped like the truth, or write the keys in alphabetical order."
            )
        return np.arange(layout.size)
    matched = [_position(*entry, truth) for entry in zip(found.places, found.labels, strict=True)]
    if None in matched or len(set(matched)) < layout.size:
        given = listing(label or place for place, label in zip(*found[1:3], strict=True))
        raise AutobiasError(
            f"A method returned estimates of {given}, but the parameters are {names}. Give them "
            "those names, or return a plain array in that order."
        )
    return np.argsort(np.array(matched))
