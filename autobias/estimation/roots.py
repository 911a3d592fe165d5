"""Which root is the estimate, where adjusted equations may have several.

With a penalty it is the highest maximum found, and otherwise the root that cautious scoring reaches
from the start. Others appear where probabilities saturate, as under separation. There the
adjustment is as strong as the data, so nothing more is tried unless it moves the estimate by half
a standard error or more.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from autobias.batch.mapping import for_samples
from autobias.batch.resident import made_resident
from autobias.core.arrays import ahead_of, by_precision, float_type, namespace, select
from autobias.core.shapes import Array, Flag, Matrix, Responses, Samples, Scalar, Tree, Vector
from autobias.estimation.problem import Problem, Searcher
from autobias.estimation.solution import Solution
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.driver import batch_of, only_where
from autobias.numerics.linalg import diagonal, invert, norm, times

# AᵀVA from which on other roots are sought, with a penalty and without. A separated dummy, with no
# other root, gives about 0.7.
_STRONG_PENALTY, STRONG = 0.8, 0.25
# The second serves for both once some row's predictor has this variance: the row is then saturated
# at one maximum and not at another. Any norm does, if it is within so many standard errors of 0.
LOOSE_ROW, _WITHIN_REACH = 30.0, 3
# Unless the design is small, the rows' net gain must also be this share of their gross gain.
_AGREED = 0.3
CAUTIOUS_STEP = 0.3
_CAUTIOUS_STEPS = np.int32(300)
# Among more parameters than this, a start that is still far from a root after so many steps only
# creeps, held back by some saturated row. Among fewer it may yet reach a root of its own.
_FEW, _PATIENCE = 12, np.int32(30)
# Starts along the way to the ML estimate, in multiples of the scoring step towards it.
_OUTWARD = np.array([3.0, 8.0, 20.0])
# Scattered starts are s·(φ + noise), with s up to this, and noise of so many standard errors.
_MOST_SCALE, _NOISE = 6.0, (0.7, 2.0)
# They are thinned so that all of them hold no more entries of the design than this.
_SCATTER_BUDGET, _SCATTERED = 2**17, 32
# Further starts move each of so many of the loosest predictors, by these many standard errors.
_LOOSEST, _ROW_MOVES = 3, np.array([-3.0, 3.0])
# Roots are the same within this many standard errors.
_SAME = 0.02
# Heights this close are tied, by precision.
_TIED = 1e-7, 1e-3


def may_have_others(bound: Problem, found: Solution, penalised: Flag = False) -> Flag:
    """Where the adjustment is strong, and the response has values of positive probability."""
    size = found.adjustment_norm
    is_strong = (size > _STRONG_PENALTY) | (size > STRONG) & (penalised ^ True)
    return is_strong & bound.may_saturate


def probes(warm_start: Vector, found: Solution | None) -> list[Vector]:
    """Where to ask if an estimator has a penalty: the `warm_start`, then the first lane's root.

    Under separation the information may be singular at the warm start, but not at a root.
    """
    return (
        [warm_start]
        if found is None
        else [warm_start, *found.phi[np.flatnonzero(found.converged)[:1]]]
    )


def _row_variances(likelihood: Likelihood, cov: Matrix) -> Float[Array, "*lanes entries"]:
    """Those of each predictor in each row."""
    spread = likelihood.design.spread(cov)
    return namespace(spread).concatenate([spread[a, a] for a in range(len(spread))], -1)


def _by_loose_rows(likelihood: Likelihood, phi: Vector, cov: Matrix) -> Samples:
    """Starts `[starts, *lanes, q]` at which a poorly known row has more weight, or less."""
    xp = namespace(phi)
    variances = _row_variances(likelihood, cov)
    k = len(likelihood.design.offset)
    starts = []
    for _ in range(_LOOSEST):
        chosen = xp.arange(variances.shape[-1]) == variances.argmax(-1)[..., None]
        by_row = xp.stack(xp.split(chosen.astype(phi.dtype), k, -1))
        move = times(cov, likelihood.design.pull(by_row)) / variances.max(-1)[..., None] ** 0.5
        starts.append(phi + ahead_of(_ROW_MOVES, move).astype(phi.dtype) * move)
        variances = xp.where(chosen, 0, variances)
    return xp.concatenate(starts)


def _may_have_loose_rows(found: Solution) -> Flag:
    """Whitened columns have length 1, so no row has more variance than the covariance's norm."""
    return abs(found.cov).sum(-1).max(-1) > LOOSE_ROW


def has_loose_row(found: Solution, eta: Array, variances: Float[Array, "*lanes rows"]) -> Flag:
    """Given the rows' predictors and their variances."""
    is_near = (found.adjustment_norm[..., None] > STRONG) | (eta**2 < _WITHIN_REACH**2 * variances)
    return ((variances > LOOSE_ROW) & is_near).any(-1)


def do_rows_agree(gains: Float[Array, "*lanes rows"]) -> Flag:
    """Given what each gains by a step towards the ML estimate."""
    return gains.sum(-1) > _AGREED * abs(gains).sum(-1)


def with_agreed_norm(bound: Problem, y: Responses, found: Solution) -> Solution:
    """In a large design, a norm of zero unless the rows agree on the way to the ML estimate.

    They all do under separation. Many parameters make it large too, but by rows that cancel. In
    any design, a loose row makes the norm count as a strong one.
    """

    def unless_loose(found: Solution, likelihood: Likelihood, otherwise: Scalar) -> Solution:
        eta = namespace(found.phi).concatenate(list(likelihood.design.predictors(found.phi)), -1)
        is_loose = has_loose_row(found, eta, _row_variances(likelihood, found.cov))
        strong = found.adjustment_norm + 2 * _STRONG_PENALTY
        return found._replace(adjustment_norm=select(is_loose, strong, otherwise))

    def discounted(found: Solution, data: tuple[Likelihood, Responses]) -> Solution:
        design = data[0].design
        slope = data[0].row_slopes(found.phi, data[1])
        step = times(found.cov, design.pull(slope))
        gains = (slope * (design.predictors(step) - design.predictors(0 * step))).sum(0)
        return unless_loose(found, data[0], found.adjustment_norm * do_rows_agree(gains))

    likelihood = bound.likelihood
    if not bound.may_saturate:
        return found
    if likelihood.is_small:
        return unless_loose(found, likelihood, found.adjustment_norm)
    needed = may_have_others(bound, found) | _may_have_loose_rows(found)
    return only_where(needed, discounted, found, (likelihood, y), batch_of(found.phi))


def scattered(bound: Problem, phi: Vector, cov: Matrix, most: int) -> Samples:
    """Starts `[starts, *lanes, q]` around the ray through `phi`. They are the same in every run."""
    likelihood = bound.likelihood
    rng = np.random.default_rng(0)
    count = int(np.clip(_SCATTER_BUDGET // (likelihood.length * likelihood.size), 1, most))
    noise = rng.normal(size=(count, phi.shape[-1])) * rng.uniform(*_NOISE, (count, 1))
    scales = _MOST_SCALE ** rng.permutation((np.arange(count) + 0.5) / count)
    # The symmetric root of the correlations needs no test of definiteness.
    xp = namespace(cov)
    se = abs(diagonal(cov)) ** 0.5
    values, vectors = xp.linalg.eigh(xp.nan_to_num(cov / se[..., None] / se[..., None, :]))
    root = vectors * abs(values[..., None, :]) ** 0.5 @ vectors.swapaxes(-1, -2)
    moves = xp.moveaxis(noise @ root, -2, 0) * se
    return (ahead_of(scales, phi) * (phi + moves)).astype(float_type())


def highest(heights: Float[Array, "*lanes samples"], candidates: Tree) -> Tree:
    """For each lane, the candidate `[*lanes, samples, ...]` of greatest height."""
    best = heights.argmax(-1)
    index = (np.arange(len(best)), best) if best.ndim else best
    return jax.tree.map(lambda leaf: leaf[index], candidates)


def preferred_root(
    searcher: Searcher, first: Solution, data: tuple[Problem, Responses, Flag]
) -> Solution:
    """The estimate, given the root met `first`. `data` ends in whether there is a penalty."""
    bound, y, penalised = data
    xp = namespace(first.phi)
    lanes = first.phi.shape[:-1]

    def from_start(problem: Problem, y: Responses, start: Vector, reach: Scalar) -> Tree:
        settings = problem.controls._replace(reach=reach, max_steps=_CAUTIOUS_STEPS)
        if start.shape[-1] > _FEW:
            settings = settings._replace(patience=_PATIENCE)
        return searcher.solve(replace(problem, controls=settings), y, start)

    starts = xp.stack([xp.broadcast_to(bound.origin, first.phi.shape), first.phi])
    if np.any(penalised) if xp is np else bound.penalised is not False:
        score = bound.likelihood.loglik_and_score(first.phi, y)[1]
        outward = first.phi + ahead_of(_OUTWARD, score) * times(first.cov, score)
        far = scattered(bound, first.phi, first.cov, _SCATTERED)
        starts = xp.concatenate([starts, outward.astype(far.dtype), far])
        if bound.likelihood.is_small:
            starts = xp.concatenate(
                [starts, _by_loose_rows(bound.likelihood, first.phi, first.cov)]
            )
    order = np.arange(len(starts))
    reach = np.where(order == 0, CAUTIOUS_STEP, np.inf).astype(float_type())
    reach = xp.broadcast_to(reach[:, None] if lanes else reach, starts.shape[:-1])
    # Each start would otherwise send its own copy of the responses to an accelerator.
    outer = bound, made_resident(y, searcher.width) if searcher.width and lanes else y
    roots = for_samples(from_start, outer, (starts, reach), lanes, bound.work, searcher.width)
    met = roots.converged & bound.passes(roots.error) & (penalised[..., None] | (order < 2))
    # Earlier starts win ties.
    heights = xp.where(penalised[..., None], roots.loglik + roots.penalty, 0)
    heights = heights - by_precision(*_TIED) * order
    best = highest(xp.where(met, heights, -np.inf), roots)
    information = invert(best.cov).matrix[..., None, :, :]
    others = (met & (norm(roots.phi - best.phi[..., None, :], information) > _SAME)).any(-1)
    return select(
        met.any(-1), best._replace(has_others=others, adjustment_norm=first.adjustment_norm), first
    )
