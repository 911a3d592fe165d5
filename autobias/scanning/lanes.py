"""Fits a scan's columns.

A `Request` fits one by `regress` itself, which defines the result. `Batched` gives the same for
many at once, as lanes, and leaves any fit that is in doubt to the request.
"""

import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from autobias.batch.mapping import Blocks, Host, Lanes, Mapper
from autobias.core.arrays import by_precision, float_type, namespace, quietly, take
from autobias.core.devices import Placement, capacity
from autobias.core.distributions import normal_quantile
from autobias.core.errors import AutobiasError, listing, unwarned
from autobias.core.shapes import Array, Flag, Responses, Tree, Vector
from autobias.core.status import Status
from autobias.estimation.binding import bind
from autobias.estimation.bound import Estimation
from autobias.estimation.estimators.base import AdjustedScore
from autobias.estimation.estimators.correction import Correction
from autobias.estimation.estimators.jeffreys import Jeffreys
from autobias.estimation.estimators.mean import Mean
from autobias.estimation.estimators.ml import ML
from autobias.estimation.peaks import UNEVEN, other_summits
from autobias.estimation.roots import may_have_others
from autobias.estimation.solution import Solution, controls
from autobias.estimation.solving import fits_of
from autobias.expectation.shortcut_search import find_shortcut
from autobias.inference import intervals, tests
from autobias.inference.cases import Cases, Located, as_maximiser, as_solver
from autobias.inference.profile import solve_restricted
from autobias.inference.targets import selection
from autobias.likelihood.design import Bordered, Coordinates, Triangular, Varied
from autobias.numerics.blocks import these_rows
from autobias.numerics.driver import BATCHES_IN_A_CALL
from autobias.numerics.linalg import diagonal, invert
from autobias.numerics.retry import Remedy, retry, solve_many
from autobias.regression.calls import Call
from autobias.regression.dummies import most_adjusted_rows
from autobias.regression.families.base import ROW_PRECISION
from autobias.regression.fit import RegressionFit
from autobias.regression.formula import read_sides
from autobias.regression.frames import Table
from autobias.scanning.blocks import block_size
from autobias.scanning.sparse import MOST_CARRIERS, Background, Carriers, OnCarriers

SCANNED = "scanned_"
# A seed that no simulated covariate is likely to share.
SEED = 0x5CA9

# Columns times rows from which on compiling is repaid.
_WORTH_COMPILING = 5 * 10**6
# Columns from which on the series for sparse ones are repaid.
_WORTH_A_BACKGROUND = 32
# The most products of the design's columns that are kept, and rows times k⁵ that are compiled.
_MOST_PRODUCTS = 2**25
_MOST_COMPILED = 2**19
# The lanes that step together hold about so many numbers, to stay in the processor's cache.
_CACHED_NUMBERS = 2**17
_FEWEST_LANES = 2
_MOST_LANES = 16
# The solver's tolerance in standard errors, and its steps before a column is left to `regress`.
_TOLERANCE = 1e-7
_MOST_STEPS = 100
# A likelihood ratio this far below zero is only the solvers' error.
_NEGATIVE_RATIO = -1e-6
# In double and in single precision, the variance inflation past which a column may be aliased.
_MOST_INFLATION = 1e7, 1e3
# A column may move a predictor far more than its standard error, so a shortcut reaches further.
_LEAST_SPREAD = 0.15
# A column is searched for another peak if a standard error moves some row's predictor by so much.
# The line runs to 300 of them, and a summit on it counts if it is lower by less than the last.
_LOOSE, _LINE, _NEARLY_AS_HIGH = 0.75, np.sinh(np.linspace(-6.4, 6.4, 33)), 0.5
# These fits draw nothing.
_NO_KEY = np.zeros(2, np.uint32)
_TOO_LARGE = "This scan's design is too large to compile, or its family has no shortcut"


def noise(rows: int) -> np.ndarray:
    """A column that is aliased with nothing."""
    return np.random.default_rng([SEED, rows]).standard_normal(rows)


class Rows(NamedTuple):
    """Results, with the columns first. Each field's name is that of an array in a checkpoint."""

    estimate: Float[Array, "columns coefficients"]
    se: Float[Array, "columns coefficients"]
    limits: Float[Array, "columns coefficients 2"]
    statistic: Float[Array, " columns"]
    df: Int[Array, " columns"]
    rows: Int[Array, " columns"]
    status: Int[Array, " columns"]
    digest: Int[Array, " columns"]

    @classmethod
    def blank(cls, count: int, width: int) -> "Rows":
        return cls(
            estimate=np.full((count, width), np.nan),
            se=np.full((count, width), np.nan),
            limits=np.full((count, width, 2), np.nan),
            statistic=np.full(count, np.nan),
            df=np.full(count, width),
            rows=np.full(count, 0),
            status=np.full(count, int(Status.UNIDENTIFIED)),
            digest=np.full(count, 0),
        )


@dataclass(frozen=True)
class Request:
    """What a scan was asked.

    Attributes:
        call: That of `regress`, with the scanned column named in its formula, but not in its data.
        name: That column's.
        term: What is reported: the column itself or, if that is the response, some term.
    """

    call: Call
    name: str
    term: str | None
    test: str
    intervals: str
    level: float

    @property
    def of_responses(self) -> bool:
        return self.term != self.name

    def fit(self, column: np.ndarray, **changes: Any) -> RegressionFit:
        with unwarned():
            data = self.call.data.with_column(self.name, column)
            return RegressionFit._made(self.call._replace(data=data, **changes))

    def positions(self, fit: RegressionFit) -> list[int]:
        """Those of the coefficients that are reported."""
        layout = fit._layout
        if self.term is not None:
            found = list(layout.positions(self.term))
        else:
            found = list(layout.terms[0].positions) if layout.terms else [0]
        if not found:
            raise AutobiasError(
                "The term to report is constant or aliased, so it has no coefficient. Name "
                "another with term=."
            )
        return found

    def _displaces(self, fit: RegressionFit, column: np.ndarray) -> bool:
        """Whether the column is aliased with an interaction, which `regress` leaves out for it."""
        if self.of_responses or not fit.aliased:
            return False
        return len(self.fit(noise(len(column)) + 0 * column).names) > len(fit.names)

    def fill(self, found: Rows, place: int, column: np.ndarray, names: list[str]) -> None:
        """Put one column's results in `found`. The coefficients must have these `names`."""
        for whole, blank in zip(found[:4], Rows.blank(1, len(names)), strict=False):
            whole[place] = blank[0]
        found.status[place] = Status.UNIDENTIFIED
        fit = self.fit(column)
        found.rows[place] = (
            np.count_nonzero(fit._whole.data.weights) if fit.weights is not None else len(fit.y)
        )
        if lost := [name for name in names if name not in fit.names]:
            if not self.of_responses:
                return
            raise AutobiasError(
                f"The rows that have this response cannot estimate {listing(lost)}, as where they "
                "lack a level. Fit it with regress."
            )
        if self._displaces(fit, column):
            return
        positions = [fit.names.index(name) for name in names]
        is_usable = fit._whole.solution.on_edge
        found.status[place] = fit.status
        if not (is_usable or fit._whole.solution.usable):
            return
        found.estimate[place] = fit.coef[positions]
        found.se[place] = fit._flat_se[positions]
        with unwarned():
            found.limits[place] = fit.confint(self.level, self.intervals, parameters=names)
            if self.test != "wald" or np.isfinite(found.se[place]).all():
                found.statistic[place] = fit.test(names, self.test).statistic


def with_scanned(
    formula: str, table: Table, of_responses: bool, scope: Mapping[str, Any]
) -> tuple[str, str]:
    """The formula with the scanned column in it, and that column's name."""
    is_open = of_responses and isinstance(formula, str) and formula.strip().startswith("~")
    left, (first, *rest) = read_sides(f"{SCANNED} {formula}" if is_open else formula)
    if not of_responses:
        return f"{left} ~ {' | '.join([f'{first.strip()} + {SCANNED}', *rest])}", SCANNED
    words = set(re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*[(=])", left))
    if len(names := {left} if left in words else words - set(table.names) - set(scope)) != 1:
        raise AutobiasError(
            'With responses=, write the formula as "y ~ x + z", where y stands for each response. '
            f"Inside a function, as in Surv(time, y), it must be the one name that is not a column"
            f"{f'; here those are {listing(sorted(names))}' * bool(names)}."
        )
    return f"{left} ~ {' | '.join([first.strip(), *rest])}", names.pop()


@dataclass(frozen=True)
class _Wide(Lanes):
    """Lanes that share long rows keep their width, so that the design is read once for many."""

    def resized(self, numbers: int, takes_lanes: bool) -> Mapper:
        return self

    def for_retries(self, count: int) -> Mapper:
        assert self.host is not None
        return self.host


def _bordered(template: RegressionFit, position: int, column: np.ndarray) -> Estimation:
    """The fit with the scanned coefficient held at zero, now with that free and last in φ."""
    null = template._whole
    x = template.x
    likelihood = null.likelihood
    origin, basis, inverse = null.coordinates
    ones = x | {"beta": x["beta"] * 0 + 1}
    others = {j: 0.0 for j in range(len(origin)) if j != position}
    alone = bind(null.model, null.layout.unflatten(template._theta), None, ones, fixed=others)
    loading = alone.likelihood.design.jacobian[..., 0] * alone.coordinates.inverse[0, position]
    shared = likelihood.design
    unit = np.eye(len(origin), dtype=origin.dtype)[position]
    design = Bordered(shared=Triangular.of(shared, _MOST_PRODUCTS), loading=loading, column=column)  # type: ignore[call-arg]
    coordinates = Coordinates(origin, np.column_stack([basis, unit]), np.vstack([inverse, unit]))
    likelihood = replace(likelihood, design=design, coordinates=coordinates, patterns=None)
    start, first = (np.pad(phi, (0, 1)) for phi in (null.solution.phi, null.origin))
    return replace(null, likelihood=likelihood, warm_start=start, origin=first)


def _by_restriction(shared: tuple, y: Responses, varied: Tree, found: Solution) -> Array:
    reweighted = shared[0].reweighted(varied), *shared[1:]
    return tests.by_restriction(reweighted, y, found, _NO_KEY)[..., 0]


def _from_null(shared: tuple, y: Tree, varied: Tree, found: Solution, start: Vector) -> Array:
    """The same statistic by one restricted fit, from the fit without the column."""
    bound, estimator, _, target, by_ratio = shared
    zero = 0 * start[..., :1]
    tolerance = zero[..., 0] + controls(_TOLERANCE).tolerance
    null = solve_restricted(
        estimator, bound.reweighted(varied), y, target, zero, start, found.cov, tolerance
    )
    ratio = 2 * (found.loglik + found.penalty - null.objective)
    xp = namespace(start)
    is_sound = (null.status == Status.CONVERGED) & (ratio > _NEGATIVE_RATIO)
    return xp.where(is_sound, xp.where(by_ratio, abs(ratio), null.score), np.nan)


def _limits(shared: tuple, y: Responses, varied: Tree, found: Solution) -> Array:
    return intervals.inverted((shared[0].reweighted(varied), *shared[1:]), y, found, _NO_KEY)


def _is_plain(fits: Solution) -> Flag:
    """Where a fit has one root, and its column is far from aliased."""
    inflation = (diagonal(fits.cov) * diagonal(invert(fits.cov).matrix)).max(1)
    return fits.converged & ~fits.has_others & (inflation < by_precision(*_MOST_INFLATION))


class Batched:
    """The model that the lanes share.

    Attributes:
        takes_gaps: Whether leaving rows out leaves the others' design and responses as they are.
    """

    def __init__(self, request: Request, template: RegressionFit, positions: list[int]) -> None:
        self.request = request
        self.positions = positions
        reading = template._reading
        self.kept = reading.kept
        self.labels = template.y if template.categories else None
        bound: Estimation
        if request.of_responses:
            bound = replace(template._whole.for_many(), warm_start=template._whole.solution.phi)
        else:
            column = template.x["beta"][:, positions[0]].astype(float_type())
            bound = _bordered(template, positions[0], column)
        self.bound = replace(bound, controls=controls(_TOLERANCE, _MOST_STEPS))
        self.target = selection(bound.layout, np.array(positions))
        self._columns = 0
        self._placement = Placement()
        # What is prepared on first use is prepared by one thread.
        self._lock = threading.Lock()
        given = {"trials", ROW_PRECISION, *reading.structure.family._columns()}
        self.takes_gaps = set(reading.outcome.known) <= given

    @classmethod
    def of(
        cls, request: Request, template: RegressionFit, positions: list[int], first: np.ndarray
    ) -> "Batched | None":
        """None where each column needs a model of its own. The `template` fitted `first`."""
        bound = template._whole
        estimator = template._whole.estimator
        is_served = isinstance(estimator, AdjustedScore) or type(estimator) in (ML, Correction)
        if not (is_served and estimator._is_built_in and bound.on_host and template.converged):
            return None
        if not bound.likelihood.is_rowwise or bound.is_random or bound.expectation is None:
            return None
        if template._is_quasi:
            # Shares have a sandwich, which the lanes do not.
            return None
        if template._cov_adjustment is not None and most_adjusted_rows(bound):
            # Nor do they allow for the few rows in each level of a factor.
            return None
        if request.of_responses:
            is_plain = (
                request.call.formula.startswith(f"{request.name} ~") and bound.domain is not None
            )
            is_plain = is_plain and not (
                template.categories or (template.dropped and np.isnan(first).any())
            )
            is_plain = is_plain and set(template._reading.outcome.known) <= set(
                template.family._columns()
            )
            is_plain = is_plain and np.array_equal(template.y, first[template._reading.kept])
            return cls(request, template, positions) if is_plain else None
        return cls(request, template, positions) if len(positions) == 1 else None

    @property
    def width(self) -> int:
        """The lanes that a compiled solver steps together."""
        return int(
            np.clip(_CACHED_NUMBERS // self.bound.likelihood.length, _FEWEST_LANES, _MOST_LANES)
        )

    def speed_up(self, columns: int, placement: Placement) -> Placement:
        """Choose where so many columns are fitted."""
        self._columns = columns
        self._placement = placement
        if placement.may_be_accelerated and self._repays_compiling(1):
            quick = self._with_shortcut
            work = (0, _TOO_LARGE) if quick is None else (quick.long_run_work(columns), None)
            self._placement = placement.for_work(*work)
        return self._placement

    def _repays_compiling(self, share: float) -> bool:
        """Whether this share of the columns does."""
        numbers = share * self._columns * self.bound.likelihood.length
        return numbers >= _WORTH_COMPILING or self._placement.is_accelerated

    @cached_property
    @quietly
    def _with_shortcut(self) -> Estimation | None:
        """The model as it is compiled, if it can be."""
        bound = self.bound
        likelihood = bound.likelihood
        k = likelihood.design.shape[0]
        if likelihood.design.products is None or likelihood.length * k**5 > _MOST_COMPILED:
            return None
        cov = bound.moments(bound.warm_start).inverse.matrix
        if k == 1:
            cov = cov * max(1, _LEAST_SPREAD**2 / np.median(likelihood.design.spread(cov)))
        assert bound.expectation is not None
        shortcut = find_shortcut(likelihood, bound.expectation, bound.warm_start, cov, True)
        return None if shortcut is None else replace(bound, shortcut=shortcut)

    def _for_dense(self, count: int, share: float) -> tuple[Estimation, Mapper]:
        """The model and the mapper for so many columns, which are this share of a block."""
        host = Host(self.bound.work)
        room = capacity(self._placement.devices[0])
        size = BATCHES_IN_A_CALL * self.width if room is None else block_size(len(self.kept))
        # With few columns, a block is quicker on the host.
        if not self._repays_compiling(share) or (room is None and count <= self.width):
            return self.bound, host
        with self._lock:
            quick = self._with_shortcut
        if quick is None:
            return self.bound, host
        if room is None:
            return quick, _Wide(size, size, True, host)
        return quick, Blocks(size, size, room, host, fewest=np.inf)

    def _lanes(self, block: np.ndarray) -> tuple[Flag, Responses, Tree, np.ndarray]:
        """Which columns can be lanes; and their responses, what else varies, and their scales."""
        bound = self.bound
        values = block if self.kept.all() else block[:, self.kept]
        weights = bound.likelihood.weights
        is_gap = np.isnan(values)
        has_gaps = is_gap.any(1)
        values = (
            np.where(is_gap, bound.data.y if self.request.of_responses else 0, values)
            if has_gaps.any()
            else values
        )
        able = np.isfinite(values.sum(1)) & (~has_gaps | self.takes_gaps)
        varied = (weights * ~is_gap).astype(weights.dtype) if has_gaps.any() else None
        if varied is not None:
            able &= ~has_gaps | (varied.sum(1) > most_adjusted_rows(bound))
        if varied is not None and self.labels is not None:
            able &= (varied @ (self.labels[:, None] == np.unique(self.labels)) > 0).all(1)
        if self.request.of_responses:
            assert bound.domain is not None
            able &= bound.domain.holds(values).all(1)
            y = bound.domain.encode(values.astype(float_type()))
            return able, *take((y, varied, np.ones(len(values))), able)
        scale = np.sqrt(np.einsum("ln,ln->l", values, values))
        column = (values / scale[:, None]).astype(float_type(), copy=False)
        lanes = np.broadcast_to(bound.y, values.shape), Varied(varied, column), scale
        return able, *(lanes if able.all() else take(lanes, able))

    @quietly
    def fill(self, found: Rows, places: np.ndarray, block: np.ndarray) -> Flag:
        """Put results in these `places` of `found`. Gives which columns got them."""
        is_done = self._fill_sparse(found, places, block)
        if (is_left := ~is_done).any():
            dense = block[is_left] if is_done.any() else block
            is_done[is_left] = self._fill_dense(found, places[is_left], dense, is_left.mean())
        if self._may_have_peaks:
            reach = np.fmax(np.fmax.reduce(block, 1), -np.fmin.reduce(block, 1))
            for lane in np.flatnonzero(is_done & (found.se[places, 0] * reach > _LOOSE)):
                own = found.estimate[places[lane], 0], found.se[places[lane], 0]
                is_done[lane] = not self._has_other_peak(block[lane, self.kept], *own)
        return is_done

    @property
    def _may_have_peaks(self) -> bool:
        bound = self.bound
        is_adjusted = isinstance(bound.estimator, AdjustedScore) and bound.may_saturate
        return is_adjusted and not self.request.of_responses

    def _has_other_peak(self, column: np.ndarray, estimate: float, se: float) -> bool:
        """Whether the column's own penalised likelihood has one, with the rest as they are without.

        A few large dosages make one peak. Once those rows are saturated, the small ones may make
        another far out, which a search from the fit without the column does not pass.
        """
        rows = np.flatnonzero(abs(column) > 0)
        sizes = abs(column[rows])
        if sizes.max() <= UNEVEN * sizes.min():
            return False
        bound = self.bound
        own = bound.likelihood.rows(these_rows(rows))
        slopes = own.design.loading * column[rows]  # type: ignore[attr-defined]
        moves = (estimate + se * _LINE)[:, None] * slopes[:, None]
        eta = own.design.predictors(bound.warm_start)[:, None] + moves
        loglik, _, bend = map(own.weighted, own.at(eta.astype(float_type()), bound.y[rows], 2))
        information = -np.einsum("an,bn,abmn->m", slopes, slopes, bend)
        heights = np.nan_to_num(loglik.sum(-1) + np.log(abs(information)) / 2, nan=-np.inf)
        return bool(other_summits(heights).max() > heights[len(_LINE) // 2] - _NEARLY_AS_HIGH)

    @cached_property
    def _sparse(self) -> tuple[OnCarriers, OnCarriers] | None:
        """The estimator on a sparse column's own rows, and the one that its test needs."""
        request = self.request
        bound = self.bound
        estimator = solver = bound.estimator
        if request.test != "wald":
            solver = (as_maximiser if request.test == "lr" else as_solver)(bound)
        if not (isinstance(estimator, Mean | Jeffreys) and isinstance(solver, Mean | Jeffreys)):
            return None
        if (background := Background.of(bound)) is None:
            return None
        return OnCarriers(estimator, background), OnCarriers(solver, background)

    def _fill_sparse(self, found: Rows, places: np.ndarray, block: np.ndarray) -> Flag:
        is_done = np.zeros(len(block), bool)
        request = self.request
        is_served = not request.of_responses and request.intervals == "wald"
        if not is_served or self._columns < _WORTH_A_BACKGROUND or self._placement.is_accelerated:
            return is_done
        values = block if self.kept.all() else block[:, self.kept]
        is_carrier = values != 0
        if np.count_nonzero(is_carrier, axis=1).min() > MOST_CARRIERS * values.shape[1]:
            return is_done
        with self._lock:
            if self._sparse is None:
                return is_done
        for lanes, carriers, scale in self._sparse[0].background.batches(values, is_carrier):
            fits, statistic, is_sound = self._fit_sparse(carriers, *self._sparse)
            has_gaps = np.isnan(values[lanes[:, None], carriers.rows]).any(1)
            if has_gaps.any():
                left = self.bound.likelihood.weights.sum() * (1 - MOST_CARRIERS)
                is_plain = self.takes_gaps and self.labels is None
                is_sound &= ~has_gaps | (is_plain and left > most_adjusted_rows(self.bound))
            is_done[lanes] = self._put(found, places[lanes], fits, statistic, None, scale, is_sound)
        return is_done

    def _fit_sparse(
        self, carriers: Carriers, estimator: OnCarriers, solver: OnCarriers
    ) -> tuple[Solution, Array | None, Flag]:
        """The fits, their statistics if those are not Wald's, and which need no other root."""
        problem = estimator.problem
        starts = np.tile(self.bound.warm_start, (len(carriers.rows), 1))
        fits = estimator.solve(problem, carriers, starts, _NO_KEY)
        is_sound = fits.converged & ~estimator.background.need_search(carriers, fits)
        if self.request.test == "wald":
            return fits, None, is_sound
        shared = problem, solver, None, self.target, np.bool_(self.request.test == "lr")
        return fits, _from_null(shared, carriers, None, fits, starts), is_sound

    def _put(
        self,
        found: Rows,
        places: np.ndarray,
        fits: Solution,
        statistic: Array | None,
        limits: Array | None,
        scale: Array,
        is_sound: Flag,
    ) -> Flag:
        """Store the lanes that are sound and whole, and give which. None stands for Wald's."""
        coordinates = self.bound.coordinates
        estimate, se = intervals.plug_in(self.target, coordinates, fits)
        if statistic is None:
            statistic = tests.wald(Located(coordinates, fits, _NO_KEY), self.target).statistic
        if limits is None:
            tails = intervals.tail_probabilities(self.request.level)
            limits = intervals.wald_limits(estimate, se, tails)
        is_sound = is_sound & _is_plain(fits) & np.isfinite(statistic)
        is_sound &= ~np.isnan(limits).any((1, 2))
        size = scale[:, None]
        results = take((estimate / size, se / size, limits / size[..., None], statistic), is_sound)
        for whole, part in zip(found, results, strict=False):
            whole[places[is_sound]] = part
        found.status[places[is_sound]] = Status.CONVERGED
        return is_sound

    def _fill_dense(self, found: Rows, places: np.ndarray, block: np.ndarray, share: float) -> Flag:
        able, y, varied, scale = self._lanes(block)
        if not able.any():
            return able
        request = self.request
        host = Host(self.bound.work)
        bound, mapper = self._for_dense(len(y), share)
        keys = np.tile(_NO_KEY, (len(y), 1))
        attempt = solve_many(
            fits_of(bound, mapper, y, varied, bound.warm_start, keys, bound.origin, False)
        )
        fits = attempt.found
        is_sound = _is_plain(fits)
        tails = intervals.tail_probabilities(request.level)
        cases = Cases(bound, host, y, fits, keys)
        needs_search = may_have_others(bound, fits, penalised=True)

        def on_host(function: Callable[..., Array], shared: tuple, is_thorough: bool) -> Remedy:
            careful = self.bound.thorough() if is_thorough else self.bound
            return Remedy(
                lambda last: (
                    np.isnan(last.reshape(len(y), -1)).any(1)
                    & is_sound
                    & (needs_search == is_thorough)
                ),
                lambda lanes, _: host(function, (careful, *shared), take((y, varied, fits), lanes)),
            )

        statistic = limits = None
        if request.test != "wald":
            solver = cases.maximiser() if request.test == "lr" else cases.solver()
            shared = solver, bound.warm_start, self.target, np.bool_(request.test == "lr")
            statistic = np.full(len(y), np.nan, float_type())
            if not request.of_responses and type(solver) in (type(bound.estimator), Jeffreys):
                inputs = y, varied, fits, np.broadcast_to(bound.warm_start, fits.phi.shape)
                statistic = (
                    bound.by_shortcut(
                        mapper, _from_null, shared, inputs, lambda value: value != value
                    )
                    if bound.has_shortcut
                    else host(_from_null, (bound, *shared), inputs)
                )
                statistic = np.where(needs_search, np.nan, statistic)
            statistic = retry(
                statistic,
                (on_host(_by_restriction, shared, thorough) for thorough in (False, True)),
            )
        if request.intervals != "wald":
            solver = cases.maximiser() if request.intervals == "profile" else cases.solver()
            asked = solver, bound.warm_start, self.target, normal_quantile(tails), request.intervals
            limits = np.full((len(y), len(self.positions), 2), np.nan, float_type())
            limits = retry(
                limits, (on_host(_limits, asked, thorough) for thorough in (False, True))
            )
        able[able] = self._put(found, places[able], fits, statistic, limits, scale, is_sound)
        return able
