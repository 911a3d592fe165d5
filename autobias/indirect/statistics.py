"""The intermediate statistic (a function of the data, means or a naive fit) and its variance.

Bound to its data, it can evaluate and resample itself.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.batch.replicates import check_losses, check_whole, draw_counts, over_replicates
from autobias.core.arrays import (
    by_precision,
    float_type,
    is_traced,
    namespace,
    take,
    under_transformation,
)
from autobias.core.errors import AutobiasError
from autobias.core.random import as_key, integers
from autobias.core.shapes import Array, Count, Key, Matrix, Tree, Vector
from autobias.core.snapshots import snapshot
from autobias.core.status import Status, first_status
from autobias.estimation.method_of_moments import (
    MomentEstimate,
    check_finite,
    check_root,
    flag_discontinuities,
    solve_moments,
)
from autobias.inference.intervals import check_choice
from autobias.inference.leverage import check_leverages, refusal
from autobias.likelihood.calling import (
    SubscriptError,
    ThresholdError,
    as_vector,
    failing_as,
    on_failure,
    trace_with_covariates,
)
from autobias.likelihood.columns import (
    as_numbers,
    column_names,
    column_of,
    index_of,
    is_column,
    is_frame,
    read_column,
    was_single,
    with_column,
)
from autobias.likelihood.dependence import Dependence, Draw, RowClusters
from autobias.likelihood.equations import RowEquations, check_enough, read_equations
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Box
from autobias.likelihood.unknowns import Unknowns, layout_of, read_unknowns
from autobias.numerics.linalg import RowVectors, sum_of_squares
from autobias.results.calls import repeated_rows
from autobias.results.estimates import concrete
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced

Samples: TypeAlias = Float[Array, "samples q"]

_FEWEST_ROWS = 10
# A unit is missing from 1/e of the samples, which is safely more than this.
_LOST_WITH_ONE = 0.25
# Two values of a statistic are the same within this share, by precision.
_SAME = 1e-9, 1e-5
# A statistic below this share of the data's largest number is zero but for rounding, by precision.
_ZERO = 1e-14, 1e-6

LABELS = {
    "sandwich": "the sandwich",
    "bootstrap": "the bootstrap",
    "simulated": "simulation at the estimate",
    "given": "as given",
}
FROM_ROWS = ("bootstrap", "sandwich")
# A given matrix is symmetric if its correlations are, to within this.
_SYMMETRIC = 1e-5
# A statistic with a variance below this share of its square is constant, by precision.
_CONSTANT = 1e-26, 1e-12


@dataclass(frozen=True)
class BoundStatistic:
    """A traced function of all the data, or in subclasses another kind of statistic.

    Attributes:
        unknowns: Its layout, and where a search for its value may begin.
        has_response: Whether the data are a model's, so that their first part is the response.
        original: The function as it was given, which takes any number of rows.
    """

    unknowns: Unknowns
    data: Tree
    function: Any = None
    equations: Any = None
    has_response: bool = False
    original: Any = None

    @property
    def rows(self) -> int | None:
        """The number of rows, if every part of the data has the same."""
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(self.data, _is_list)}
        return next(iter(lengths))[0] if len(lengths) == 1 and () not in lengths else None

    def _value(self, data: Tree) -> Vector:
        return _call(self.function, data)

    def evaluate(self) -> MomentEstimate:
        """The observed statistic, with its sandwich variance if it has one."""
        s = concrete(self._value(self.data))
        if not is_traced(s) and (bad := ~np.isfinite(s)).any():
            raise AutobiasError(
                f"The statistic is NaN or infinite in {self.unknowns.layout.describe(bad)}. Check "
                "the data for missing values."
            )
        return MomentEstimate(s, np.full((len(s), len(s)), np.nan), np.int32(Status.CONVERGED))

    def residual(self, s: Vector, data: Tree) -> Vector:
        """What is zero where `s` is the statistic of other data."""
        return s - self.function(data)

    def rows_to_resample(self) -> int:
        if self.rows is None or self.rows < _FEWEST_ROWS:
            raise AutobiasError(
                f"The bootstrap needs data with one row for each of at least {_FEWEST_ROWS} "
                "independent observations. For a table of counts or a summary, give cov=."
            )
        return self.rows

    def series(self, s: Vector) -> RowVectors:
        """What shows how far dependence reaches: here, the data's numeric columns."""
        rows = self.rows_to_resample()
        parts = jax.tree.leaves(self.data, _is_list)
        columns: list[Array] = [np.zeros(rows)]
        for part in parts:
            for column in (part[name] for name in column_names(part)) if is_frame(part) else [part]:
                with suppress(AutobiasError):
                    columns.append(as_numbers(column, "data").reshape(rows, -1))
        return namespace(*columns).column_stack(columns)

    def resample(self, s: Vector, dependence: Dependence, key: Any, replicates: int) -> Samples:
        """The statistic of each bootstrap sample; NaN where it has none."""
        rows = self.rows_to_resample()
        if (untraced := self.for_loop(s, dependence)) is not None:
            return untraced.resample(s, dependence, key, replicates)
        shared = self.function, self.data, dependence
        return over_replicates(redraw_rows, shared, key, replicates, rows)

    def in_python(self) -> "Untraced":
        """The same statistic, for data with any number of rows."""
        return Untraced(self.unknowns, self.data, partial(_call, self.original))

    def for_loop(self, s: Vector, dependence: Dependence) -> "Untraced | None":
        """`in_python`, if its bootstrap samples cannot be drawn in a trace."""
        untraced = self.in_python()
        if dependence.has_even_samples and untraced.grouping(s, dependence) is None:
            return None
        if under_transformation(self.data):
            raise AutobiasError(
                "Bootstrap samples of unequal clusters differ in length, which jit and vmap cannot "
                "allow. Write the statistic with Means or Auxiliary."
            )
        return untraced


class Untraced(BoundStatistic):
    """A function that JAX cannot trace, with the data as the user gave them."""

    def _value(self, data: Tree) -> Vector:
        return _flattened(self.function(snapshot(data)))

    def resample(self, s: Vector, dependence: Dependence, key: Any, replicates: int) -> Samples:
        generator = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))

        def draw(count: int, below: Count) -> Array:
            return generator.integers(below, size=count)

        return self.of_samples(s, dependence, [draw] * replicates)

    def in_python(self) -> "Untraced":
        return self

    def for_loop(self, s: Vector, dependence: Dependence) -> "Untraced":
        return self

    def of_samples(self, s: Vector, dependence: Dependence, draws: Iterable[Draw]) -> Samples:
        """The statistic of the sample that each of `draws` picks."""
        n = self.rows_to_resample()
        relabel = self.grouping(s, dependence)

        def sample(draw: Draw) -> Tree:
            picked = repeated_rows(self.data, rows := dependence.drawn_rows(draw, n))
            return picked if relabel is None else relabel(picked, rows)

        return np.array([self._value(sample(draw)) for draw in draws])

    def jackknife(self, units: Array) -> RowVectors:
        """The statistic without each unit in turn, given the number of each row's unit."""
        kept = (np.flatnonzero(units != unit) for unit in range(units.max() + 1))
        return np.array([self._value(repeated_rows(self.data, rows)) for rows in kept])

    def grouping(self, s: Vector, clusters: Dependence) -> Callable[[Tree, Array], Tree] | None:
        """What gives each drawn cluster a label of its own, if the statistic groups by them.

        Then it changes when two clusters share a label, but not when all swap theirs.
        """
        if not isinstance(clusters, RowClusters) or under_transformation(self.data):
            return None
        try:
            labels = read_column(column_of(self.data, name := clusters.column or "")).labels()
        except AutobiasError:
            return None

        def is_same(numbers: Array) -> bool:
            firsts = np.unique(clusters.index, return_index=True)[1]
            found = self._value(with_column(self.data, name, labels[firsts[numbers]]))
            return found.shape == s.shape and np.allclose(found, s, by_precision(*_SAME), 0)

        if is_same(np.maximum(clusters.index, 1)) or not is_same(clusters.index - 1):
            return None
        return lambda data, rows: with_column(data, name, labels[clusters.relabelling(rows)])


@compiled
def by_search(equations: RowEquations, start: Vector, box: Box | None) -> MomentEstimate:
    """The root of any equations, with its sandwich variance."""
    found = solve_moments(equations, start, box)
    return found._replace(status=flag_discontinuities(equations, *found[:3]))


@compiled
def by_averaging(equations: RowEquations, start: Vector, box: None) -> MomentEstimate:
    """The same for the equations f(row) − s."""
    s = start + equations.total(start) / equations.n
    status = first_status((jnp.isfinite(s).all(), Status.CONVERGED), otherwise=Status.NOT_FINITE)
    return MomentEstimate(s, sum_of_squares(equations(s) / equations.n, equations.counts), status)


def shares_of_root(equations: RowEquations, s: Vector) -> RowVectors:
    """How far each row moves the root, to first order."""
    return -jnp.linalg.solve(jax.jacfwd(equations.total)(s), equations(s).T).T


class RootOfEquations(BoundStatistic):
    """The root of `equations`, which `function` finds: `by_search` or `by_averaging`."""

    def evaluate(self) -> MomentEstimate:
        equations = self.equations
        unknowns = self.unknowns
        check_enough(equations)
        root = concrete(self.function(equations, unknowns.start, unknowns.box))
        if not is_traced(root) and root.status != Status.CONVERGED:
            check_finite(equations, unknowns.start, "its starting values")
            check_leverages(equations, Dependence(), unknowns.start)
            check_root(equations, unknowns, root.theta, root.status)
            raise AutobiasError(
                "The auxiliary equations could not be solved. Try other starting values in "
                "Auxiliary(..., init), and check that a finite solution exists: separated data "
                "have none."
            )
        return root

    def residual(self, s: Vector, data: Tree) -> Vector:
        return replace(self.equations, data=data).total(s) / self.equations.length

    def series(self, s: Vector) -> RowVectors:
        return self.equations(s)

    def resample(self, s: Vector, dependence: Dependence, key: Any, replicates: int) -> Samples:
        equations = self.equations
        if dependence.is_independent:
            check_whole(equations.weights)
        shared = jax.tree_util.Partial(self.function), equations, dependence, s, self.unknowns.box
        return over_replicates(_redraw_root, shared, key, replicates, equations.length * len(s))


def _flattened(value: Tree) -> Vector:
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(value)])


def _is_list(part: Tree) -> bool:
    return isinstance(part, list)


@compiled
def _call(function: Callable[[Tree], Vector], data: Tree) -> Vector:
    return function(data)


def redraw_rows(shared: tuple[Traced, Tree, Dependence], key: Key) -> Vector:
    function, data, dependence = shared
    n = len(jax.tree.leaves(data)[0])
    data = jax.tree.map(jnp.asarray, data)
    return function(take(data, dependence.drawn_rows(partial(integers, key), n)))


def _redraw_root(shared: Tree, key: Key) -> Vector:
    solve, equations, dependence, start, box = shared
    if dependence.is_independent:
        counts = draw_counts(equations, key)
    else:
        counts = equations.counts * dependence.drawn_counts(
            partial(integers, key), equations.length
        )
    found = solve(equations.with_counts(counts), start, box)
    return jnp.where(found.status == Status.CONVERGED, found.theta, jnp.nan)


@dataclass(frozen=True)
class Means:
    """A statistic made of the sample means of `function(row)`, which may return any pytree."""

    function: Callable[[Any], Any]

    def _bind(self, data: Tree, weights: Any) -> BoundStatistic:
        found = []

        def values(_: Any, row: Tree) -> Tree:
            value = self.function(row)
            found.append(_zeros(value))
            return value

        def deviations(s: Tree, row: Tree) -> Vector:
            return as_vector(self.function(row)) - as_vector(s)

        read_equations(values, _zeros(0.0).layout, data, weights)
        equations = read_equations(deviations, found[-1].layout, data, weights)
        return RootOfEquations(found[-1], equations.data, by_averaging, equations)


@dataclass(frozen=True)
class Auxiliary:
    """A statistic that is the root of estimating equations, or a naive model's ML estimate.

    Args:
        equations: `equations(s, row)` with one entry for each of `s`, or a `Model`. A model's
            data are `y` or the pair `(y, x)`.
        init: Starting values for `s`, in any pytree.
    """

    equations: Model | Callable[..., Any]
    init: Any

    def _bind(self, data: Tree, weights: Any) -> BoundStatistic:
        function = self.equations
        unknowns = read_unknowns(self.init, "The auxiliary init", function)
        layout = unknowns.layout
        equations = read_equations(function, layout, data, weights)
        if equations.size != layout.size:
            raise AutobiasError(
                f"The auxiliary equations number {equations.size}, for {layout.size} "
                "parameter(s). Give one for each."
            )
        if getattr(function, "names", None) is None:
            names = _zeros(layout.unflatten(unknowns.start)).layout.names
            unknowns = unknowns._replace(layout=replace(layout, names=names))
        is_model = isinstance(function, Model)
        return RootOfEquations(unknowns, equations.data, by_search, equations, is_model)


def _zeros(example: Tree) -> Unknowns:
    """A start shaped like what a user's function returned, with "s" for a bare array."""
    layout = layout_of(example, "The statistic", "s")
    return read_unknowns(np.zeros(layout.size), "The statistic")._replace(layout=layout)


def _unlabelled(part: Any) -> Any:
    """With one label for all rows, pandas pairs them by position."""
    return part if index_of(part) is None else part.set_axis(np.zeros(len(part), int))


def _check_as_given(function: Any, given: Tree, traced: Traced, arrays: Tree) -> None:
    """Refuse a trace on `arrays` that is not the function of the data as they were `given`."""
    parts = jax.tree.leaves(given, is_leaf=is_column)
    has_frames = any(hasattr(part, "to_numpy") for part in parts)
    if is_traced(arrays):
        return
    wanted = None
    with jax.ensure_compile_time_eval():
        # A function that takes only arrays has no other meaning.
        with on_failure(lambda _: None):
            wanted = _flattened(function(snapshot(given)))
        if wanted is None or is_traced(found := concrete(_call(traced, arrays))):
            return
    leaves = [np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(arrays)]
    is_single = any(map(was_single, leaves))
    same, zero = (pair[1] if is_single else by_precision(*pair) for pair in (_SAME, _ZERO))
    zero *= max(abs(leaf[np.isfinite(leaf)]).max(initial=0) for leaf in leaves)
    if found.shape == wanted.shape:
        is_zero = np.maximum(abs(found), abs(wanted)) <= zero
        if (is_zero | np.isclose(found, wanted, same, 0, equal_nan=True)).all():
            return
    if not has_frames:
        raise AutobiasError(
            "The statistic has one value on NumPy's arrays and another on JAX's, as when it works "
            "in place or catches errors. With a simulator, jit or vmap it is given JAX's. Write it "
            "with jax.numpy alone, as in y = jnp.sort(y)."
        )
    by_position = wanted
    with on_failure(lambda _: None):
        unlabelled = jax.tree.map(_unlabelled, snapshot(given), is_leaf=is_column)
        by_position = _flattened(function(unlabelled))
    if not np.array_equal(by_position, wanted, equal_nan=True):
        raise SubscriptError(
            "The statistic depends on the data's index: pandas pairs y[1:] with y[:-1] by label, "
            "and an array by position. Give the data as arrays, or write y * y.shift()."
        )
    raise AutobiasError(
        "The statistic has one value on your frame or series and another on an array, as var() "
        "and a frame's mean() do. With a simulator, jit or vmap it is given arrays. Say which you "
        "mean, as in y.var(ddof=1) or D.mean(axis=0), or give the data as arrays."
    )


def _from_function(function: Any, data: Tree, must_trace: bool) -> BoundStatistic:
    found = []

    def flat(data: Tree) -> Vector:
        value = function(data)
        found.append(_zeros(value))
        return as_vector(value)

    context = "It is called as statistic(data), on the whole data set."
    try:
        traced, read = trace_with_covariates(flat, [()], data, True, "The statistic", context.strip)
        _check_as_given(function, data, traced, read)
    except AutobiasError as error:
        is_final = isinstance(error, SubscriptError | ThresholdError)
        if must_trace or is_final or under_transformation(data):
            raise
        failure = error
        with failing_as(lambda _: failure):
            return Untraced(_zeros(function(snapshot(data))), data, function)
    return BoundStatistic(found[-1], read, traced, original=flat)


def read_statistic(
    statistic: Any, data: Tree, weights: Any, init: Any, simulated: bool
) -> BoundStatistic:
    """Bind a statistic to data. A bare `Model` has the parameters of `init`."""
    statistic = Auxiliary(statistic, init) if isinstance(statistic, Model) else statistic
    if isinstance(statistic, Means | Auxiliary):
        return statistic._bind(data, weights)
    if not callable(statistic):
        raise AutobiasError(
            "The statistic must be a function of the data, Means, Auxiliary or a Model; got "
            f"{type(statistic).__name__}. For a value already in hand, pass it as the data, with "
            "lambda s: s as the statistic and its variance in cov=."
        )
    if weights is not None:
        raise AutobiasError(
            "A plain function of the data cannot be given weights. Repeat the rows, or write the "
            "statistic with Means or Auxiliary."
        )
    return _from_function(statistic, data, simulated)


class Intermediate(NamedTuple):
    """The statistic with its variance, which is None where the bridge works it out."""

    s: Vector
    cov: Matrix | None
    equations: RowEquations | None
    status: Count
    dependence: Dependence = Dependence()


def _from_draws(draws: Matrix) -> tuple[Matrix, list[str]]:
    xp = namespace(draws)
    notes = []
    kept = xp.isfinite(draws).all(axis=1, keepdims=True)
    if xp is np and not kept.all():
        notes.append(
            f"The statistic could not be computed in {(~kept).sum():,} of {len(draws):,} "
            "bootstrap samples, which its variance leaves out."
        )
    usable = check_losses(kept, ~kept, notes, "choose another cov=")
    deviations = xp.where(kept, draws - xp.where(kept, draws, 0).sum(axis=0) / kept.sum(), 0)
    return deviations.T @ deviations / (usable * (kept.sum() - 1)), notes


def _check_lost(statistic: BoundStatistic, dependence: Dependence, draws: Samples) -> None:
    """A plain function shows a leverage of one only by having no value without that unit."""
    if np.isfinite(draws).all(axis=1).mean() < 1 - _LOST_WITH_ONE:
        units = np.asarray(getattr(dependence, "index", np.arange(statistic.rows_to_resample())))
        without = statistic.in_python().jackknife(units)
        if (is_lone := np.isin(units, np.flatnonzero(~np.isfinite(without.sum(1))))).any():
            raise refusal(is_lone, dependence)


@compiled
def _sandwich(equations: RowEquations, dependence: Dependence, s: Vector) -> Matrix:
    return dependence.variance(shares_of_root(equations, s), equations.counts)


def read_matrix(given: Any, size: int, name: str) -> Matrix:
    """A symmetric matrix, given whole or by its diagonal."""
    matrix = as_numbers(given, name).astype(float_type())
    matrix = namespace(matrix).diag(matrix.ravel()) if matrix.ndim < 2 else matrix
    if matrix.shape != (size, size):
        raise AutobiasError(
            f"{name} must be a {size}×{size} matrix or its diagonal; got shape {np.shape(given)}."
        )
    if not is_traced(matrix):
        scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
        if not np.isfinite(matrix).all() or (np.abs(matrix - matrix.T) > _SYMMETRIC * scale).any():
            raise AutobiasError(f"{name} must be finite and symmetric.")
    return matrix


def source_of(cov: Any, statistic: BoundStatistic, simulated: bool, dependence: Dependence) -> str:
    """Where the variance will come from."""
    if cov is None:
        if simulated and dependence.is_independent:
            return "simulated"
        return "sandwich" if statistic.equations else "bootstrap"
    source = "given"
    if isinstance(cov, str):
        source = check_choice("cov", cov, ("sandwich", "bootstrap", "simulated"))
    if source not in FROM_ROWS and not dependence.is_independent:
        raise AutobiasError(
            f"clusters= and lags= shape the sandwich or the bootstrap, but a {source} variance "
            "must allow for the dependence itself. Leave them out, or leave out cov=."
        )
    if source == "simulated" and not simulated:
        raise AutobiasError('cov="simulated" needs simulate=.')
    if source == "sandwich" and statistic.equations is None:
        raise AutobiasError(
            "The sandwich needs each row's contribution. Write the statistic with Means or "
            'Auxiliary, or use cov="bootstrap".'
        )
    return source


def observe(
    statistic: BoundStatistic,
    dependence: Dependence,
    source: str,
    cov: Any,
    data: Any,
    key: Any,
    replicates: int,
) -> tuple[Intermediate, list[str]]:
    """The statistic and its variance, with anything that was warned about."""
    s, sandwich, status, _ = statistic.evaluate()
    notes = list[str]()
    if dependence.is_undecided:
        dependence = dependence.suited_to(statistic.series(s))
    dependence.check_enough(len(s))
    if isinstance(dependence, RowClusters) and statistic.function is by_search:
        check_leverages(statistic.equations, dependence, s)
    if source == "bootstrap":
        draws = statistic.resample(s, dependence, key, replicates)
        if statistic.equations is None and not is_traced(draws):
            _check_lost(statistic, dependence, draws)
        cov, notes = _from_draws(draws)
    elif source == "sandwich" and not dependence.is_independent:
        cov = concrete(_sandwich(statistic.equations, dependence, s))
    elif source == "given":
        cov = cov(data) if callable(cov) else cov
        for axis in 0, -1:
            cov = statistic.unknowns.layout.by_label(cov, axis, "cov")
        cov = read_matrix(cov, len(s), "cov")
    else:
        cov = sandwich if source == "sandwich" else None
    if source in FROM_ROWS:
        # Rounding gives a constant a tiny variance, which would pass for great precision.
        varies = cov.diagonal() > by_precision(*_CONSTANT) * s**2
        cov = cov * varies * varies[:, None]
    return Intermediate(s, cov, statistic.equations, status, dependence), notes
