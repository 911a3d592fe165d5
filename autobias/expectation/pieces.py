"""Tells a dropped constant from a support that is too wide.

Where a density sums to other than 1, yet obeys Bartlett's identities, either a constant was dropped
or the support falls into pieces that are each a distribution by itself. So it is with a conditional
likelihood, which has a piece for each total, and with a folded law, which has a mirror image. The
data then tell nothing of how the pieces are mixed, and a sum over all of them is no expectation.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from autobias.core.arrays import by_precision, quietly
from autobias.core.shapes import Array, ByRow
from autobias.expectation.terms import LEAST_SHARE, Terms
from autobias.numerics.counting import binned

# The piece of each node, numbered from 0.
Labels = Int[Array, "#rows nodes"]

# Pairs are for float64 and float32. A piece obeys the identities to within the first, relative to
# its row's information, and pieces are unlike if their moments differ by more than the second.
_VALID = 1e-5, 3e-3
_UNLIKE = 1e-4, 1e-2
# Derivatives within so many roundings of zero are those of a constant, such as log(p / p).
_ROUNDINGS = 100
# Counts are cut after each of the first so many.
_MOST_CUTS = 32
# How near a sum must be to a whole number to count as one.
_WHOLE = 1e-4, 1e-2


def is_several(log_mass: ByRow) -> Bool[Array, " rows"]:
    """Whether a sum is that of two or more whole distributions."""
    mass = np.exp(log_mass)
    return (mass > 1.5) & (abs(mass - mass.round()) < by_precision(*_WHOLE))


def _divided(terms: Terms, labels: Labels) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
    """How many distributions these labels cut each row into, and whether those are unlike."""
    each = np.arange(len(terms.score))
    probability = terms.probability.T
    score, curvature = (part.swapaxes(-1, -2) for part in (terms.score, terms.hessian[each, each]))
    count = int(labels.max()) + 1
    share = binned(labels, probability, count)
    first, second, third, bend = (
        binned(labels, probability * part, count) for part in (score, score**2, score**3, curvature)
    )
    size = np.maximum(second.sum(-1, keepdims=True), abs(bend.sum(-1, keepdims=True)))
    size = size + by_precision(*LEAST_SHARE) * size.mean(-2, keepdims=True)
    error = np.maximum(abs(first) * size**0.5, abs(second + bend))
    is_cut = (error <= by_precision(*_VALID) * size).all((0, -1))
    gaps = [abs(part - share * part.sum(-1, keepdims=True)) for part in (second, third)]
    scales = size, size**1.5 + abs(third).sum(-1, keepdims=True)
    is_unlike = (np.array(gaps) > by_precision(*_UNLIKE) * np.array(scales)).any((0, 1, -1))
    return np.where(is_cut, (share > 0).sum(-1), 1), is_cut & is_unlike


def _numbered(keys: Array) -> Labels:
    return np.unique(keys, axis=0, return_inverse=True)[1].reshape(1, -1)


def _usual_pieces(terms: Terms, is_discrete: bool) -> Iterator[Labels]:
    """Outcomes that say nothing of θ; those of one total or in another order; those up to a cut."""
    each = np.arange(len(terms.score))
    sizes = abs(terms.score) + abs(terms.hessian[each, each])
    rounding = is_discrete * _ROUNDINGS * np.finfo(sizes.dtype).eps * terms.mean(sizes)[:, None]
    yield (sizes <= rounding).all(0).T.astype(int)
    if terms.rows.response.shape:
        values = terms.nodes[:, 0]
        yield from map(_numbered, (values.sum(1), np.sort(values, 1)))
    elif is_discrete:
        index = np.arange(len(terms.probability))[None]
        yield from ((index > cut).astype(int) for cut in index[0, :-1][:_MOST_CUTS])


@quietly
def has_pieces(terms: Terms, is_discrete: bool, is_listed: bool = False) -> bool:
    """Whether the sum over the nodes mixes unlike distributions, as far as can be told.

    Pieces that are alike do no harm, as where some rows ignore an entry of a vector. A vector can
    be conditional on too many things to try, so a sum of 2, 3, … is taken to show pieces, unless
    each outcome `is_listed`.
    """
    if not (terms.score.any() or terms.hessian.any()):
        return True
    if any(_divided(terms, labels)[1].any() for labels in _usual_pieces(terms, is_discrete)):
        return True
    if not terms.rows.response.shape:
        return False
    log_mass = terms.log_mass
    for entry in terms.nodes[:, 0].T:
        count, is_unlike = _divided(terms, _numbered(entry))
        if is_unlike.any():
            return True
        log_mass = log_mass - np.log(np.maximum(count, 1))
    return not is_listed and bool(is_several(log_mass).any())
