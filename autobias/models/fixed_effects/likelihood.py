"""A likelihood in which each unit has an effect of its own, seen as a function of the rest.

The information is a diagonal block for the effects with a narrow border, so nothing here grows
faster than the rows. The solvers see only the common parameters: at each of their points the
effects are solved for, and the information is its Schur complement.
"""

from dataclasses import field, replace
from functools import reduce
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import STATIC, by_precision, node, select, take, with_lane
from autobias.core.shapes import (
    Array,
    ByRow,
    Flag,
    Matrix,
    Predictors,
    Responses,
    RowMatrices,
    Scalar,
    Tree,
    Vector,
)
from autobias.core.status import Status
from autobias.estimation.influence import NO_INFORMATION
from autobias.estimation.peaks import other_summits, rough_predictors
from autobias.likelihood.absorbed import AbsorbingLoglik
from autobias.likelihood.design import Varied
from autobias.likelihood.grouped import EFFECT, Grouped
from autobias.likelihood.likelihood import Observed
from autobias.numerics.blocks import Pick
from autobias.numerics.counting import Groups, binned
from autobias.numerics.scalars import Each, Evaluate, Guess, Marks, Search, solve_each

# From a near guess, effects are solved to this share of their first step. That error shrinks with
# the steps in the common parameters.
_SHARE = 1e-3
# From afar they are solved to so many standard errors, in float64 and float32.
_EFFECT_TOLERANCE = 1e-7, 1e-3
# A unit's other peaks are sought so many standard errors from its own, on so many rows at once.
_LINE, _ROWS_SCANNED = np.sinh(np.linspace(-8.3, 8.3, 65)), 2**17
# An effect moves on to a higher peak up to so many times, each higher by more than rounding.
_MOST_PEAKS, _HIGHER = 4, (1e-8, 1e-3)


class Effects(NamedTuple):
    """The effects' `shift` from those in the design; NaN in lanes where some were not found."""

    shift: Each
    infinite: Marks


class Adjusted(NamedTuple):
    """What bias reduction adds to one observation's `slopes`, and the `bread` that results."""

    slopes: Predictors
    bread: Matrix


class WarmStart:
    """The effects at one search's last point, and how they move, to guess those at its next."""

    def __init__(self, last: tuple[Vector, Guess, Array] | None = None) -> None:
        self.last = last

    def guess(self, phi: Vector) -> Guess | None:
        if self.last is None:
            return None
        before, guess, slopes = self.last
        moves = ((phi - before)[..., None, :] @ slopes)[..., 0, :]
        return guess._replace(point=guess.point - moves)

    def keep(self, is_sound: Flag, phi: Vector, guess: Guess, slopes: Array) -> None:
        if self.last is None:
            self.last = phi, guess._replace(point=_or_zero(guess.point)), _or_zero(slopes)
        else:
            self.last = select(is_sound, (phi, guess, slopes), self.last)


class Roughness:
    """Whether a unit's rows can give its effect several peaks. The first responses tell."""

    def __init__(self) -> None:
        self.is_rough: bool | None = None

    def holds(self, likelihood: "Absorbed", phi: Vector, y: Responses, shift: Each) -> bool:
        if self.is_rough is None:
            lanes = (likelihood, phi, y, shift)
            lanes = lanes if phi.ndim > 1 else with_lane(lanes)
            if not len(solved := np.flatnonzero(np.isfinite(lanes[-1]).all(-1))):
                return False
            likelihood, phi, y, shift = take(lanes, solved[0])
            is_rough = rough_predictors(likelihood.shifted(shift), y, phi)
            self.is_rough = bool(likelihood.loading[is_rough].any())
        return self.is_rough


def _or_zero(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


class WithinUnits:
    """The design less its regression on the effects, under each row's information W.

    Attributes:
        size: D, each effect's information.
        variances: 1/D, or 0 where there is none.
        slopes: G, by which the best effects fall as φ rises.
        columns: J − uG, for the effects' loading u.
        information: The Schur complement.
    """

    def __init__(self, likelihood: "Absorbed", weights: RowMatrices) -> None:
        jacobian = likelihood.design.jacobian.swapaxes(1, 2)
        self.loading = likelihood.loading_for(weights.ndim - 3)
        mixed = (weights * self.loading).sum(1)
        self.size = likelihood.along(mixed)
        self.variances = np.where(self.size > by_precision(*NO_INFORMATION), 1 / self.size, 0)
        crossed = likelihood.sums(np.einsum("a...n,aqn->...qn", mixed, jacobian))
        self.slopes = crossed * self.variances[..., None, :]
        by_row = self.slopes.take(likelihood.groups.index, axis=-1)
        self.columns = [
            columns - u[..., None, :] * by_row
            for columns, u in zip(jacobian, self.loading, strict=True)
        ]
        self.information = self.gram(weights)

    def gram(self, weights: RowMatrices) -> Matrix:
        blocks = (
            (weights[a, b][..., None, :] * one) @ other.swapaxes(-1, -2)
            for a, one in enumerate(self.columns)
            for b, other in enumerate(self.columns)
        )
        return reduce(np.add, blocks)

    def pull(self, by_row: Predictors) -> Vector:
        pairs = zip(self.columns, by_row, strict=True)
        return reduce(np.add, ((columns @ values[..., None])[..., 0] for columns, values in pairs))


@node
class Absorbed(Grouped):
    """The profile likelihood. By row it is an ordinary one, with the effects that its design holds.

    Attributes:
        loading: How each predictor moves with its unit's effect.
        centres: The mean of each unit's columns, which the design has had taken out.
        levels: What its offset holds for each unit: the effect, plus `centres` · φ.
        infinite: After a fit, the effects whose estimates are infinite.
        copies: How often each unit occurs, each time with an effect of its own.
        is_nested: The units that a sample takes whole. The rest keep one effect for all their rows.
        held: Effects that are taken as they are, and not solved for.
        adjustment: For the sandwich of an estimator that has one.
    """

    what: ClassVar[str] = AbsorbingLoglik.what
    score_is_gradient: ClassVar[bool] = False

    loading: Predictors
    centres: Float[Array, "q units"]
    levels: Each
    infinite: Marks | None = None
    copies: Each | None = None
    is_nested: Marks | None = None
    held: Effects | None = None
    adjustment: Adjusted | None = None
    warm_start: WarmStart | None = field(default=None, metadata=STATIC)
    roughness: Roughness = field(default_factory=Roughness, metadata=STATIC)

    def sums(self, by_row: ByRow) -> Each:
        return binned(self.groups.index, by_row, self.groups.count)

    def nested_in(self, clusters: Groups) -> Marks:
        """The units that lie within one cluster."""
        one = self.groups.clusters_of(clusters, self.weights > 0)
        return self.sums(self.weights * (one[self.groups.index] != clusters.index)) == 0

    def loading_for(self, lanes: int) -> Predictors:
        return self.loading[:, None] if lanes else self.loading

    def along(self, by_row: Predictors) -> Each:
        """Σ uᵢᵀvᵢ over each unit's rows."""
        return self.sums((self.loading_for(by_row.ndim - 2) * by_row).sum(0))

    def informing(self, infinite: Marks, order: int) -> Flag:
        """Which of each row's derivatives of this order involve no predictor that is infinite.

        The others inform nothing, wherever the search left that predictor.
        """
        is_gone = infinite.take(self.groups.index, axis=-1)
        kept = found = ~(is_gone & (self.loading_for(infinite.ndim - 1) != 0))
        for axes in range(1, order):
            found = found & np.expand_dims(kept, tuple(range(1, axes + 1)))
        return found

    def predictors(self, phi: Vector, shift: Each) -> Predictors:
        moves = self.loading_for(phi.ndim - 1) * shift.take(self.groups.index, axis=-1)
        return self.design.predictors(phi) + moves

    def with_shift(self, phi: Vector, shift: Each, y: Responses, order: int) -> list[Array]:
        """`by_row` with other effects."""
        return list(map(self.counted, self.at(self.predictors(phi, shift), y, order)))

    def shifted(self, shift: Each) -> Self:
        """The same with other effects in its design."""
        offset = self.design.offset + self.loading * shift[self.groups.index]
        return replace(self, design=replace(self.design, offset=offset), levels=self.levels + shift)

    def effects(self, phi: Vector) -> Each:
        """Those in the design, as the user wrote them."""
        return self.levels - phi @ self.centres

    def in_x(self, phi: Vector, x: Tree) -> Tree:
        """The user's covariates, if there are any, with those effects."""
        return x and x | {EFFECT: self.effects(phi)[self.groups.index]}

    def unmoved(self, phi: Vector) -> Effects:
        shape = *phi.shape[:-1], self.groups.count
        return Effects(np.zeros(shape, phi.dtype), np.zeros(shape, bool))

    def as_fitted(self) -> Self:
        shift, none = self.unmoved(self.centres[:, 0])
        return replace(self, held=Effects(shift, none if self.infinite is None else self.infinite))

    def for_search(self) -> Self:
        return replace(self, warm_start=WarmStart())

    def solve(
        self, evaluate: Evaluate, data: tuple[Tree, Vector, Responses], tolerance: float
    ) -> tuple[Effects, Guess, Tree]:
        """The effects at φ, the next guess, and what `evaluate` gave beside its equations.

        Each is the root on the highest peak of its unit's likelihood.
        """
        _, phi, y = data
        is_exact = evaluate is _scores
        shift, infinite = self.unmoved(phi)
        near = self.warm_start and self.warm_start.guess(phi)
        guess, share = (near, _SHARE) if near else (Guess(shift, shift + 1, infinite), 0.0)
        found = solve_each(evaluate, guess, data, tolerance, share, is_exact)
        if self.roughness.holds(self, phi, y, _roots(found)):
            own = found if is_exact else self._climbed(phi, y, found.guess)
            best, has_moved = self._on_highest_peaks(phi, y, own)
            if has_moved.any():
                start = np.where(has_moved, best, found.guess.point)
                guess = found.guess._replace(point=start)
                found = solve_each(evaluate, guess, data, tolerance, 0.0, is_exact)
        point, _, infinite = found.guess
        is_found = found.status == Status.CONVERGED
        onward = found.guess._replace(point=select(is_found, point + found.step, shift))
        return Effects(_roots(found), infinite), onward, found.extra

    def _climbed(self, phi: Vector, y: Responses, guess: Guess) -> Search:
        guess = guess._replace(ratio=np.ones_like(guess.ratio))
        tolerance = by_precision(*_EFFECT_TOLERANCE)
        return solve_each(_scores, guess, (self, phi, y), tolerance, 0.0, True)

    def _heights(self, phi: Vector, y: Responses, shifts: Array) -> Array:
        """Each unit's log-likelihood at effects `[points, *lanes, units]`."""
        eta = self.design.predictors(phi)[:, None]
        loading = self.loading_for(phi.ndim - 1)[:, None]

        def at(shifts: Array) -> Array:
            points = eta + loading * shifts.take(self.groups.index, axis=-1)
            return self.sums(self.weighted(self.counted(self.at(points, y[None], 0)[0])))

        parts = min(len(shifts), 1 + len(shifts) * phi[..., 0].size * self.length // _ROWS_SCANNED)
        heights = np.concatenate([at(part) for part in np.array_split(shifts, parts)])
        return np.where(np.isfinite(heights), heights, -np.inf)

    def _scan(self, phi: Vector, y: Responses, shift: Each, size: Each) -> tuple[Each, Each]:
        """The heights of these peaks of information `size`, and starts near others, or NaN."""
        se = np.where(size > 0, size**-0.5, 0)
        points = (shift + np.multiply.outer(_LINE, se)).astype(shift.dtype)
        heights = self._heights(phi, y, points)
        summits = other_summits(np.moveaxis(heights, 0, -1))
        starts = np.take_along_axis(points, summits.argmax(-1)[None], 0)[0]
        return heights[len(_LINE) // 2], np.where(np.isfinite(summits).any(-1), starts, np.nan)

    def has_kinks(self, phi: Vector, y: Responses) -> bool:
        if not self.roughness.is_rough:
            return False
        (shift, infinite), *_, within = self.profile(phi, y)
        return bool(np.isfinite(self._scan(phi, y, shift, within.size * ~infinite)[1]).any())

    def _on_highest_peaks(self, phi: Vector, y: Responses, own: Search) -> tuple[Each, Marks]:
        """The best effects that are reached from a scan around these peaks, and which are new."""
        shift, size = own.guess.point, own.information
        has_moved = np.zeros(shift.shape, bool)
        for _ in range(_MOST_PEAKS):
            height, starts = self._scan(phi, y, shift, size * ~own.guess.infinite)
            if np.isnan(starts).all():
                break
            starts = np.where(np.isnan(starts), shift, starts)
            rival = self._climbed(phi, y, own.guess._replace(point=starts))
            gain = self._heights(phi, y, rival.guess.point[None])[0] - height
            if not (is_higher := gain > by_precision(*_HIGHER)).any():
                break
            shift = np.where(is_higher, rival.guess.point, shift)
            size = np.where(is_higher, rival.information, size)
            has_moved |= is_higher
        return shift, has_moved

    def remember(self, phi: Vector, effects: Effects, onward: Guess, slopes: Array) -> None:
        if self.warm_start is not None:
            is_sound = np.isfinite(effects.shift.sum(-1) + slopes.sum((-2, -1)))
            self.warm_start.keep(is_sound, phi, onward, slopes)

    def profile(self, phi: Vector, y: Responses) -> tuple[Effects, Scalar, Predictors, WithinUnits]:
        """The best effects, and there the log-likelihood, each row's slopes, and the design."""
        if self.held is None:
            tolerance = by_precision(*_EFFECT_TOLERANCE)
            effects, onward, rows = self.solve(_scores, (self, phi, y), tolerance)
            rows = [np.moveaxis(part, 0, -2) for part in rows] if phi.ndim > 1 else rows
        else:
            effects = self.held
            rows = self.with_shift(phi, self.held.shift, y, 2)
        within = WithinUnits(self, -self.weighted(rows[2]))
        if self.held is None:
            self.remember(phi, effects, onward, within.slopes)
        return effects, self.weighted(rows[0]).sum(-1) + 0 * effects.shift[..., 0], rows[1], within

    def observed(self, phi: Vector, y: Responses) -> Observed:
        _, loglik, slopes, within = self.profile(phi, y)
        return Observed(loglik, within.pull(self.weighted(slopes)), within.information)

    def loglik(self, phi: Vector, y: Responses) -> Scalar:
        return self.profile(phi, y)[1]

    def loglik_and_score(self, phi: Vector, y: Responses) -> tuple[Scalar, Vector]:
        return self.observed(phi, y)[:2]

    def adjusted(self, slopes: Predictors) -> Predictors:
        return slopes if self.adjustment is None else slopes + self.adjustment.slopes

    def contributions(self, phi: Vector, y: Responses) -> tuple[Scalar, Array, Matrix]:
        _, loglik, slopes, within = self.profile(phi, y)
        pairs = zip(self.adjusted(slopes), within.columns, strict=True)
        rows = reduce(np.add, (slope[..., None, :] * columns for slope, columns in pairs))
        if self.adjustment is None:
            return loglik, rows.swapaxes(-1, -2), within.information
        # Only the estimate by mean bias reduction makes these sum to zero.
        return loglik, rows.T - np.average(rows, -1, self.weights), self.adjustment.bread

    def reweighted(self, weights: ByRow | Varied) -> Self:
        """The growth in the weight of a unit that is taken whole counts its copies."""
        assert not isinstance(weights, Varied)
        copies = _or_zero(self.sums(weights) / self.sums(self.weights))
        copies = copies if self.is_nested is None else copies * self.is_nested
        return replace(self, weights=weights, unweighted=False, copies=np.maximum(copies, 1))

    def _of_rows(self, pick: Pick) -> Self:
        groups = Groups(pick(self.groups.index, 0), self.groups.count)
        return replace(super()._of_rows(pick), groups=groups, loading=pick(self.loading, 1))

    def of_lanes(self, index: Int[Array, " lanes"]) -> Self:
        warm_start = self.warm_start and WarmStart(take(self.warm_start.last, index))
        has_lanes = self.copies is not None and self.weights.ndim > 1
        copies = take(self.copies, index) if has_lanes else self.copies
        return replace(super().of_lanes(index), warm_start=warm_start, copies=copies)


def _roots(found: Search) -> Each:
    return select(found.status == Status.CONVERGED, found.guess.point, found.guess.point * np.nan)


def _scores(data: tuple[Absorbed, Vector, Responses], shift: Each) -> tuple[Each, Each, Tree]:
    likelihood, phi, y = data
    rows = likelihood.with_shift(phi, shift, y, 2)
    slopes, curvatures = map(likelihood.weighted, rows[1:])
    bends = (curvatures * likelihood.loading_for(phi.ndim - 1)).sum(1)
    # The driver wants lanes first.
    lanes_first = [np.moveaxis(part, -2, 0) for part in rows] if phi.ndim > 1 else rows
    return likelihood.along(slopes), -likelihood.along(bends), lanes_first
