"""Predictions, differences, marginal effects and ratios, averaged over rows of covariates.

`read_effect` makes one a function of `theta`. Where it depends on absorbed effects, `WithDummies`
gives a fit whose `theta` holds them.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from autobias.core.arrays import float_type, quietly
from autobias.core.errors import AutobiasError, listing, unknown, warn
from autobias.core.memory import check_memory
from autobias.core.shapes import Array, Components, Matrix, Scalar, Theta, Tree, Vector
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.influence import RowInfluence
from autobias.estimation.recipe import fixed_values
from autobias.estimation.sandwich import Sandwich, read_clusters
from autobias.inference.covariance import free_moves, sandwich_factor, sandwich_parts
from autobias.inference.functionals import MOST_COMPONENTS, Taylor, expand, standard_axes
from autobias.inference.intervals import check_choice
from autobias.inference.targets import Target
from autobias.likelihood import support
from autobias.likelihood.columns import read_column
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import flatten
from autobias.likelihood.terms import Names
from autobias.models.fixed_effects.effects import (
    estimates_effects,
    first_order_bias,
    sandwich_errors,
    within_one_cluster,
)
from autobias.numerics.counting import Groups
from autobias.regression.covariates import Covariates
from autobias.regression.estimability import Estimability, as_columns, has_moved, with_coefficients
from autobias.regression.families.base import Family, Row
from autobias.regression.families.partial import Relative
from autobias.regression.frames import Table, as_series
from autobias.regression.links import IDENTITY, LOG, LOGIT
from autobias.regression.reading import Reading
from autobias.regression.structure import Structure
from autobias.results.fit import Fit
from autobias.results.indexed import Call, IndexedFit
from autobias.tracing.compiling import compiled

# A numerical derivative's step, as a share of the variable's size.
_STEP = 1e-5
# That size is a positive variable's value, so that a logarithm is followed, down to this share of
# its spread.
_LEAST_SIZE = 1e-4
# So many steps are long enough to show whether aliasing leaves a slope open.
_LONG_STEP = 1000
# Two successive differences that disagree by this share have a kink between them.
_KINK = 1e-2
# The numbers in all the designs of one block of rows.
_BLOCK_NUMBERS = 2**18
# A variable whose terms take more values than this, as floor(age) does, is a number after all.
_MOST_CLASSES = 20
# Its values are told apart beside those of the other variables in up to so many rows.
_SETTINGS = 16
# Open coefficients move a predictor by this share of its size, to see whether an effect follows.
_TRIAL_MOVE = 0.1

_TITLES = {
    "prediction": "Prediction",
    "difference": "First difference",
    "marginal": "Marginal effect",
    "odds_ratio": "Odds ratio",
    "risk_ratio": "Risk ratio",
    "rate_ratio": "Rate ratio",
    "hazard_ratio": "Hazard ratio",
    "time_ratio": "Time ratio",
}
_MOST_ENTRIES = 10**8
_MOST_CASES = 10**5

# A share of a variance that is too small to mention.
_NEGLIGIBLE = 0.01
# The units times the axes along which their errors are followed. Up to 128 units have one each.
_UNITS_BY_AXES = 2**14


def _columns(values: np.ndarray) -> np.ndarray:
    """A view of a matrix's columns, or of a vector as the only one."""
    return np.atleast_2d(values.T)


def _changed_columns(
    before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray]
) -> dict[tuple[str, int], np.ndarray]:
    return {
        (key, j): _columns(after[key])[j].copy()
        for key in before
        for j in np.flatnonzero(_columns(before[key] != after[key]).any(axis=1)).tolist()
    }


def _step(covariates: Covariates, column: pd.Series) -> np.ndarray:
    """For a derivative. It goes inwards, since a term may not exist past the data's end."""
    value = column.to_numpy()
    fitted = covariates.frame[column.name]
    spread = fitted.std(ddof=0) or 1.0
    size = np.clip(np.abs(value), spread * _LEAST_SIZE, spread) if fitted.min() > 0 else spread
    step = value + np.where(value > fitted.mean(), -_STEP, _STEP) * size - value
    # A gap that a term fills stays a gap, and has no slope.
    return np.nan_to_num(step, nan=1.0)


class Population(NamedTuple):
    """Rows with their shares. With `pooled`, the design is averaged and not the mean."""

    covariates: Covariates
    frame: pd.DataFrame
    shares: np.ndarray
    pooled: bool
    # Each row's unit, where effects are absorbed.
    units: np.ndarray | None = None

    def with_values(self, values: Mapping[str, Any]) -> pd.DataFrame:
        frame = self.frame.copy(deep=False)
        for name, value in values.items():
            frame[name] = pd.Series(value, frame.index, self.covariates.frame[name].dtype)
        return frame

    def pool(self, x: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        x = {key: (self.shares @ rows)[None] if self.pooled else rows for key, rows in x.items()}
        if self.units is None:
            return x
        return x | {GROUP: np.zeros(1) if self.pooled else self.units}

    def design(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        return self.pool(self.covariates.for_new_rows(frame))

    def slope(self, frame: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
        """The design's derivative in one numeric column, by differences through the formula."""
        spread = self.covariates.frame[name].std(ddof=0) or 1.0
        step = _step(self.covariates, frame[name])

        def moved(steps: int) -> pd.DataFrame:
            return frame.assign(**{name: frame[name] + steps * step})

        # Few columns move, and only those are kept.
        here = self.covariates.design(frame)
        near, far = (_changed_columns(here, self.covariates.design(moved(j))) for j in (1, 2))
        slopes = {key: np.zeros(values.shape, order="F") for key, values in here.items()}
        for key, j in near | far:
            start = _columns(here[key])[j]
            middle = near.get((key, j), start)
            end = far.get((key, j), start)
            with np.errstate(invalid="ignore"):
                first, second = (
                    np.where(a == b, 0.0, b - a) / step for a, b in ((start, middle), (middle, end))
                )
            scale = np.nan_to_num(np.abs(start), posinf=0).max() / spread
            if np.any(np.abs(first - second) > _KINK * (np.abs(first) + scale)):
                raise AutobiasError(
                    f"The formula is not differentiable in {name!r} at some of these values: it "
                    'has a jump or a kink there. Use a "difference" between two values.'
                )
            # The one-sided difference whose error is of second order.
            _columns(slopes[key])[j] = 1.5 * first - 0.5 * second
        return self.pool(slopes)


def population(
    covariates: Covariates,
    weights: np.ndarray,
    others: str,
    given: set[str],
    units: np.ndarray | None,
) -> Population:
    """The fitted rows, or their average case. The columns `given` will be overwritten."""
    if others not in ("observed", "average"):
        raise unknown("choice of others=", others, ["observed", "average"])
    frame = covariates.frame
    frame = frame if weights.all() else frame[weights > 0]
    shares = weights[weights > 0] / weights.sum()
    if units is None and given >= set(frame.columns):
        return Population(covariates, frame[:1], np.ones(1), False)
    if others == "average":
        numeric = [name for name in frame.columns if name not in covariates.levels]
        # A term may fill a column's gaps, which have no part in its mean.
        means = {
            name: shares @ frame[name].fillna(0) / (shares @ frame[name].notna())
            for name in numeric
        }
        frame = frame.assign(**means)
    units = None if units is None else units[weights > 0]
    return Population(covariates, frame, shares, others == "average", units)


def check_variable(covariates: Covariates, name: Any) -> str:
    names = list(covariates.frame.columns)
    if name not in names:
        raise unknown("variable of the formula", name, names)
    return str(name)


def conforming(covariates: Covariates, name: str, values: Any) -> list[Any]:
    """Some values of a variable, checked."""
    name = check_variable(covariates, name)
    given = read_column(values, f"The values for {name!r}").labels()
    column = as_series(read_column(np.atleast_1d(given)), name)
    if column.isna().any() or not len(column):
        raise AutobiasError(f"The values for {name!r} are empty or missing. Give at least one.")
    return covariates.conform(column).tolist()


def read_cases(covariates: Covariates, at: Any) -> list[dict[str, Any]]:
    """Every combination of a dict's values, or each row of a frame."""
    if at is None:
        return [{}]
    if isinstance(at, Mapping):
        columns = {name: conforming(covariates, name, values) for name, values in at.items()}
        if np.prod([float(len(values)) for values in columns.values()]) > _MOST_CASES:
            raise AutobiasError(f"at= makes over {_MOST_CASES:,} combinations. Give fewer values.")
        return [dict(zip(columns, row, strict=True)) for row in product(*columns.values())]
    if isinstance(at, str):
        raise AutobiasError(
            'at= takes values, such as {"age": [30, 60]}. For the average case, others="average".'
        )
    table = Table(at)
    names = [name for name in covariates.frame.columns if name in table.names]
    if not names:
        raise AutobiasError(
            f"at= has none of the formula's variables, {listing(covariates.frame)}."
        )
    columns = {name: conforming(covariates, name, table.column(name)) for name in names}
    return [dict(zip(names, row, strict=True)) for row in zip(*columns.values(), strict=True)]


class Pool:
    """Holds each distinct column once. A design is then the positions of its columns."""

    def __init__(self, shares: np.ndarray) -> None:
        self._shares = shares
        self._added = 0
        self._positions: dict[bytes, int] = {}

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return len(self._positions) * len(self._shares)

    def add(self, design: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The positions of a design's columns, each entry shaped like one of its rows."""
        found = {}
        known = self._positions
        for key, values in design.items():
            columns = (np.asarray(c, float_type()) for c in values.reshape(len(values), -1).T)
            positions = [known.setdefault(column.tobytes(), len(known)) for column in columns]
            found[key] = np.array(positions, np.int32).reshape(values.shape[1:])
            self._added += values.size
        return found

    def blocks(self) -> tuple[Array, Array]:
        """Empty the pool into shares `[blocks, rows]` and columns `[blocks, columns, rows]`.

        The last row is repeated, with no share, to fill the last block.
        """
        rows = len(self._shares)
        count = -(-rows // max(1, _BLOCK_NUMBERS * rows // max(self._added, 1)))
        padding = 0, -rows % count
        shape = count, -(-rows // count)
        columns = np.empty((count, len(self._positions), shape[1]), float_type())
        while self._positions:
            raw, position = self._positions.popitem()
            column = np.pad(np.frombuffer(raw, columns.dtype), padding, "edge")
            columns[:, position] = column.reshape(shape)
        found = np.pad(self._shares, padding).reshape(shape), columns
        # Every trace and every call would copy NumPy's arrays.
        return found if count == 1 else jax.device_put(found)


def over_blocks(
    function: Callable[..., Tree], blocks: tuple[Array, Array], positions: tuple[Tree, ...]
) -> Tree:
    """`function(shares, *designs)` as `[blocks, stack, ...]`, for a stack of designs' positions."""

    def on_block(block: tuple[Array, Array]) -> Tree:
        shares, columns = block
        designs = jax.tree.map(lambda index: columns[index].swapaxes(1, -1), positions)
        return jax.vmap(lambda stacked: function(shares, *stacked))(designs)

    if len(blocks[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], on_block((blocks[0][0], blocks[1][0])))
    return jax.lax.map(on_block, blocks)


class Change(NamedTuple):
    """A change in one variable: between two values, or with neither, by one unit or a slope."""

    name: str
    values: tuple[Any, Any] | None = None


class Effect(NamedTuple):
    tau: Callable[[Tree], Array]
    names: list[str]
    scale: str | None
    description: str
    bounds: tuple[Scalar, Scalar]
    null: float | None
    # Why each component is NaN; empty for those that are not.
    reasons: list[str]
    # Where it averages over rows, gives how far each moves it at `theta`, as `[rows, components]`.
    by_row: Callable[[Tree], Matrix] | None


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _is_stepwise(covariates: Covariates, name: str) -> bool:
    """Whether a number enters only through indicators and factors."""
    terms = [text for each in covariates.matrices.values() for text in each.encoding.expressions]
    if name in covariates.language.standing(terms):
        return False
    frame = covariates.frame
    step = _step(covariates, frame[name])
    try:
        designs = [
            covariates.design(frame.assign(**{name: frame[name] + j * step})) for j in (1, 2, 3)
        ]
    except AutobiasError:
        # No level was made for such values.
        return True
    # A threshold may lie within one step, but not within both.
    return not any(
        ((near != middle) & (middle != far)).any()
        for near, middle, far in zip(*(x.values() for x in designs), strict=True)
    )


def _classes(covariates: Covariates, name: str) -> list[Any]:
    """The least observed value of each class of those that give the same terms."""
    frame = covariates.frame
    values = np.unique(frame[name])
    count = int(np.clip(_MOST_CASES // len(values), 1, min(_SETTINGS, len(frame))))
    settings = np.linspace(0, len(frame) - 1, count).astype(int)
    crossed = frame.iloc[np.tile(settings, len(values))].reset_index(drop=True)
    design = covariates.for_new_rows(crossed.assign(**{name: values.repeat(count)}))
    terms = np.hstack([part.reshape(len(values), -1) for part in design.values()])
    found = values[~pd.DataFrame(terms).duplicated()]
    return (found if len(found) > 1 else values[[0, -1]]).tolist()


def _default_changes(covariates: Covariates, kind: str, name: str) -> list[Change]:
    if name in covariates.levels:
        base, *rest = covariates.levels[name]
        return [Change(name, (base, level)) for level in rest]
    is_dummy = covariates.frame[name].dropna().isin([0, 1]).all()
    if is_dummy and kind != "marginal":
        return [Change(name, (0.0, 1.0))]
    # Whatever fails here is explained with the effect itself.
    with suppress(AutobiasError):
        if name in covariates.in_terms and _is_stepwise(covariates, name):
            base, *rest = _classes(covariates, name)
            if len(rest) < _MOST_CLASSES:
                return [Change(name, (base, value)) for value in rest]
    return [Change(name)]


def _read_changes(covariates: Covariates, kind: str, of: Any) -> list[Change]:
    if of is None:
        of = [name for name in covariates.frame.columns if name in covariates.in_terms]
    if not isinstance(of, Mapping):
        names = [of] if isinstance(of, str) or not np.iterable(of) else of
        names = [check_variable(covariates, name) for name in names]
        return [change for name in names for change in _default_changes(covariates, kind, name)]
    if kind == "marginal":
        raise AutobiasError(
            'A marginal effect is a slope. Give its place in at=, or ask for a "difference".'
        )
    changes = []
    for name, values in of.items():
        values = conforming(covariates, name, values)
        if len(values) != 2:
            raise AutobiasError(f"Give {name!r} two values, from and to; got {len(values)}.")
        changes.append(Change(name, (values[0], values[1])))
    return changes


def _name(kind: str, change: Change | None, case: Mapping[str, Any]) -> str:
    where = ", ".join(f"{name}={_shown(value)}" for name, value in case.items())
    if change is None:
        return where or "mean"
    what = change.name + " + 1" * (kind != "marginal")
    if change.values is not None:
        what = f"{change.name}: {_shown(change.values[1])} vs {_shown(change.values[0])}"
    return f"{what} at {where}" if where else what


def _frames(
    rows: Population, kind: str, change: Change | None, case: Mapping[str, Any]
) -> list[pd.DataFrame]:
    """The rows of a prediction, or those before and after a change. A slope's is a short one."""
    if change is not None and change.values is not None:
        return [rows.with_values({**case, change.name: value}) for value in change.values]
    frame = rows.with_values(case)
    if change is None:
        return [frame]
    column = frame[change.name]
    step = _LONG_STEP * _step(rows.covariates, column) if kind == "marginal" else 1
    return [frame, frame.assign(**{change.name: column + step})]


def _designs(
    rows: Population, kind: str, change: Change | None, frames: list[pd.DataFrame]
) -> Iterator[dict[str, np.ndarray]]:
    """One design for a prediction, a design and its slope, or the designs before and after."""
    before = rows.design(frames[0])
    yield before
    if change is None:
        return
    after = rows.slope(frames[0], change.name) if kind == "marginal" else rows.design(frames[1])
    if kind == "hazard_ratio" and not np.array_equal(before.get("scale", 0), after.get("scale", 0)):
        raise AutobiasError(
            f"The scale depends on {change.name!r}, so its hazard ratio changes with time. Use "
            '"time_ratio".'
        )
    yield after


def _measure(structure: Structure, kind: str, theta: Tree, shares: Array, *designs: Row) -> Tree:
    """Some rows' part in one effect, for each category. For a ratio, in its log averages."""

    def means(x: Row, part: str = "value") -> Array:
        values = jax.vmap(lambda row: getattr(structure.mean(theta, row), part))(x)
        return values.reshape(len(shares), -1)

    def log_average(x: Row, part: str) -> Array:
        return jax.nn.logsumexp(means(x, part) + jnp.log(shares)[:, None], axis=0)

    if isinstance(structure.family, Relative) or kind == "hazard_ratio":
        logs = jax.vmap(lambda row: structure.family._log_hazard(structure.values(theta, row)))
        return shares @ (logs(designs[1]) - logs(designs[0]))[:, None]
    if kind == "prediction":
        return shares @ means(designs[0])
    if kind == "marginal":
        return shares @ jax.jvp(means, designs[:1], designs[1:])[1]
    if kind == "difference":
        return shares @ (means(designs[1]) - means(designs[0]))
    parts = ("log", "log_complement") if kind == "odds_ratio" else ("log",)
    return [{part: log_average(x, part) for part in parts} for x in designs]


def _combined(kind: str, parts: Tree) -> Array:
    """Effects from their parts in each block of rows. Ratios are between the averages."""
    if not kind.endswith("ratio"):
        return parts.sum(axis=0)
    if not isinstance(parts, list):
        # With no baseline there are no means to average, so the rows' log ratios are.
        return jnp.exp(parts.sum(axis=0))
    logs = jax.tree.map(lambda a: jax.nn.logsumexp(a, axis=0) if len(a) > 1 else a[0], parts)
    before, after = (log["log"] - log.get("log_complement", 0.0) for log in logs)
    return jnp.exp(after - before)


def _with_effects(theta: Tree, units: np.ndarray, weights: np.ndarray, pooled: bool) -> Tree:
    """The average case is in a unit of its own, whose effect is the average one."""
    if EFFECT not in theta:
        raise AutobiasError(
            "This effect depends on the absorbed effects, which a study does not keep. Study the "
            "model with the units' factor in its formula."
        )
    shares = np.bincount(units.astype(int), weights) / weights.sum()
    return theta | {EFFECT: shares[None] @ theta[EFFECT]} if pooled else theta


def _bounds(kind: str, lower: Scalar, upper: Scalar) -> tuple[Scalar, Scalar]:
    """The range of an effect, given that of the mean."""
    lower = np.min(lower)
    upper = np.max(upper)
    return {
        "prediction": (lower, upper),
        "difference": (lower - upper, upper - lower),
        "marginal": (-np.inf, np.inf),
    }.get(kind, (0.0, np.inf))


def _check_size(components: int, rows: int, entries: int = 0) -> None:
    if not 0 < components <= MOST_COMPONENTS or entries > _MOST_ENTRIES:
        raise AutobiasError(
            f"That is {components:,} effects over {rows:,} rows. There must be from 1 to "
            f"{MOST_COMPONENTS:,}, with at most {_MOST_ENTRIES:,} numbers in the distinct columns "
            "of their designs. Choose variables and values with of= and at=, or use "
            'others="average".'
        )


def _check_kind(family: Family, kind: str) -> None:
    offered = family._ratios
    if not isinstance(family, Relative):
        offered += ("odds_ratio",) * (family._range == support.unit_interval)
        offered += ("difference", "marginal", "prediction")
    if kind not in offered:
        what = {"odds_ratio": "a mean that is a probability", "hazard_ratio": "Cox or Weibull"}
        need = f", which needs {what[kind]}" if kind in what else ""
        raise AutobiasError(
            f"{type(family).__name__} has no {kind!r}{need}. Use {listing(map(repr, offered))}."
        )


class _Trial:
    """Tries whether effects move with the coefficients that the data leave open."""

    def __init__(self, reading: Reading, rows: Population, theta: Tree) -> None:
        self.estimability = Estimability(reading)
        self._reading = reading
        self._rows = rows
        self._theta = theta
        self._shares = np.ones(1) if rows.pooled else rows.shares
        self._value = jax.jit(self._evaluate, static_argnums=0)

    def _evaluate(self, kind: str, theta: Tree, *designs: Row) -> Array:
        parts = _measure(self._reading.structure, kind, theta, self._shares, *designs)
        return _combined(kind, jax.tree.map(lambda part: part[None], parts))

    def _move(self, key: str) -> float:
        """A predictor has units of its own, unless its link takes logarithms or quantiles."""
        x = self._reading.x
        link = next(block.link for block in self._reading.structure.blocks if block.key == key)
        if link.name == LOG.name or link.image == LOGIT.image:
            return _TRIAL_MOVE
        eta = x[key] @ np.transpose(self._theta[key]) + (x.get(EFFECT, 0) if key == "beta" else 0)
        return _TRIAL_MOVE * (float(abs(eta).mean()) or 1.0)

    def is_open(
        self, kind: str, change: Change | None, frames: list[pd.DataFrame]
    ) -> np.ndarray | bool:
        """For each category, whether the effect between these rows moves."""
        if not self.estimability:
            return False
        designs = list(map(self._rows.covariates.for_new_rows, frames))
        departures = list(map(self.estimability.of_changed_rows, frames, designs))
        if not any(part.any() for each in departures for part in each.values()):
            return False
        if kind == "marginal" and change is not None:
            # Steps go inwards, and those up would cancel those down.
            sides = np.sign(frames[1][change.name] - frames[0][change.name]).to_numpy()[:, None]
            before, after = departures
            departures[1] = {key: d + sides * (after[key] - d) for key, d in before.items()}
        designs = list(map(self._rows.pool, as_columns(designs, departures)))
        moves = {key: self._move(key) for key in departures[0]}
        held = with_coefficients(self._theta, dict.fromkeys(moves, 0.0))
        moved = with_coefficients(self._theta, moves)
        kind = "difference" if kind == "marginal" else kind
        size = abs(self._value("prediction", held, designs[0])) if kind == "difference" else 0.0
        return has_moved(
            self._value(kind, held, *designs), self._value(kind, moved, *designs), size
        )


def read_effect(
    reading: Reading, estimate: Tree, kind: str, of: Any, at: Any, others: str
) -> Effect:
    """The function of `theta` that the arguments of `RegressionFit.effect` ask for."""
    kind = check_choice("kind of effect", kind, tuple(_TITLES))
    covariates = reading.covariates
    structure = reading.structure
    labels = reading.outcome.labels
    bounds = structure.family._range
    _check_kind(structure.family, kind)
    if kind == "prediction" and of is not None:
        raise AutobiasError("A prediction changes no variable. Give its values in at=, not of=.")
    cases = read_cases(covariates, at)
    changes: Sequence[Change | None]
    changes = [None] if kind == "prediction" else _read_changes(covariates, kind, of)
    if of is None:
        changes = [c for c in changes if c is None or c.values is None or c.name not in cases[0]]
    if both := [c.name for c in changes if c and c.values and c.name in cases[0]]:
        raise AutobiasError(f"{both[0]!r} is both changed and set in at=. Keep one.")
    # Each trial counts, so that an effect does not depend on how the trials were grouped in rows.
    weights = np.ones(len(reading.index)) * reading.outcome.known.get("trials", 1.0)
    weights *= 1.0 if reading.outcome.weights is None else reading.outcome.weights
    units = reading.x[GROUP] if structure.absorbs else None
    rows = population(covariates, weights, others, set(cases[0]), units)
    shares = np.ones(1) if rows.pooled else rows.shares
    components = len(changes) * len(cases) * max(len(labels), 1)
    _check_size(components, len(shares))
    pairs = [(change, case) for change in changes for case in cases]
    # A factor has no slope, so its marginal effect is a difference.
    kinds = ["difference" if kind == "marginal" and c and c.values else kind for c, _ in pairs]
    pool = Pool(shares)
    groups = dict[str, list[Any]]()
    if units is not None:
        estimate = _with_effects(estimate, units, weights, rows.pooled)
    trial = _Trial(reading, rows, estimate)
    reasons = np.full((len(pairs), max(len(labels), 1)), "", object)
    failures = []
    for measure, (change, case), reason in zip(kinds, pairs, reasons, strict=True):
        frames = _frames(rows, measure, change, case)
        try:
            designs = tuple(map(pool.add, _designs(rows, measure, change, frames)))
            if np.any(is_open := trial.is_open(measure, change, frames)):
                reason[np.asarray(is_open)] = trial.estimability.reason
        except AutobiasError as error:
            # The other variables and values keep their rows of the table.
            failures.append(error)
            reason[:] = str(error)
            designs = (pool.add(rows.design(covariates.frame.loc[rows.frame.index])),) * len(frames)
        groups.setdefault(measure, []).append(designs)
        _check_size(components, len(shares), pool.size)
    if len(failures) == len(pairs):
        raise failures[0]
    blocks = pool.blocks()
    blanks = np.where(reasons == "", 0, np.nan).ravel().astype(float_type())
    stacks = {
        measure: jax.tree.map(lambda *a: np.stack(a), *found) for measure, found in groups.items()
    }
    order = np.argsort(
        np.argsort([list(groups).index(measure) for measure in kinds], kind="stable")
    )

    def averaged(theta: Tree, blocks: tuple[Array, Array]) -> Array:
        if units is not None:
            theta = _with_effects(theta, units, weights, rows.pooled)
        found = [
            _combined(
                measure, over_blocks(partial(_measure, structure, measure, theta), blocks, stack)
            )
            for measure, stack in stacks.items()
        ]
        return jnp.concatenate(found)[order].ravel() + blanks

    def tau(theta: Tree) -> Array:
        return averaged(theta, blocks)

    def by_row(theta: Tree) -> Matrix:
        @jax.jit
        def in_shares(theta: Tree, held: Array, columns: Array) -> Array:
            pull = jax.vjp(lambda moved: averaged(theta, (moved, columns)), held)[1]
            return jax.lax.map(pull, np.eye(components, dtype=float_type()))[0]

        slopes = np.asarray(in_shares(theta, *blocks)).reshape(components, -1)[:, : len(shares)].T
        moves = np.zeros((len(weights), components))
        moves[weights > 0] = shares[:, None] * (slopes - shares @ slopes)
        return moves

    names = [_name(kind, *pair) for pair in pairs]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names)]
    names = [f"{name} [{label}]" for name in names for label in labels] or names
    scale = "log" if kind.endswith("ratio") else None
    if kind == "prediction":
        scale = {support.unit_interval: "logit", support.positive: "log"}.get(bounds)
    where = "at the average case" if rows.pooled else "averaged over the observed values"
    where = "at the given values" if len(rows.frame) == 1 else where
    description = f"{_TITLES[kind]} {where}, in {' '.join(reading.formula.split())}."
    null = None if kind == "prediction" else float(kind.endswith("ratio"))
    limits = _bounds(kind, *structure.family._limits(reading.x))
    about = names, scale, description, limits, null, reasons.ravel().tolist()
    return Effect(tau, *about, by_row if len(shares) > 1 else None)


@compiled
def _with_jacobian(target: Target, theta: Theta) -> tuple[Components, Matrix]:
    """In reverse mode, whose cost does not grow with the units."""
    value, pull = jax.vjp(target, theta)
    return value, jax.lax.map(pull, np.eye(len(value), dtype=theta.dtype))[0]


def sampling_covariance(fit: Any, by_row: Callable[[Tree], Matrix], target: Target) -> Matrix:
    """What an average gains in covariance where its rows are themselves a sample.

    Each sampled unit moves it through its covariates as well as through the estimate.
    """
    is_absorbed = isinstance(fit, WithDummies)
    common = fit.common if is_absorbed else fit
    fitted = common._whole
    clusters = read_clusters(common._clusters, fitted, "clusters")
    of_rows = clusters.sums(np.nan_to_num(by_row(fit._layout.unflatten(fit._theta))))
    jacobian = np.nan_to_num(_with_jacobian(target, fit._theta)[1])
    bread = sandwich_parts(fitted, clusters)[0]
    if is_absorbed:
        on_common = jacobian[:, ~fit._is_effect] @ fitted.coordinates.basis
        on_effects = jacobian[:, fit._is_effect] * np.isfinite(fit._effects.estimates)
        of_fit = sandwich_errors(fitted, bread, None, clusters, on_common, on_effects)
    else:
        scores = quietly(Sandwich)(fitted.likelihood, fitted.y, fitted.solution.phi, None).by_row
        of_fit = clusters.sums(scores) @ (jacobian @ fitted.coordinates.basis @ bread).T
    kind = "HC0" if common._robust is None else common._robust.kind
    added = (of_fit + of_rows).T @ (of_fit + of_rows) - of_fit.T @ of_fit
    return added * sandwich_factor(fitted, kind, clusters, common.df_resid)


def needs_correction(reading: Reading, estimator: Estimator, kind: str) -> bool:
    """Whether averaging over the units would keep the bias that each one's error gives a mean.

    ML's effects have a bias of their own which offsets that, and a ratio under the log link
    cancels the effects.
    """
    structure = reading.structure
    link = next(b.link for b in structure.blocks if b.key == "beta")
    cancels = kind.endswith("ratio") and kind != "odds_ratio" and link.name == LOG.name
    is_linear = link.name == IDENTITY.name and type(structure.family)._mean is Family._mean
    cancels |= kind in ("hazard_ratio", "time_ratio") or (is_linear and "ratio" not in kind)
    return estimates_effects(estimator) and not cancels


class WithDummies(IndexedFit):
    """The regression `common`, with its effects as the last part of `theta`."""

    _QUICKER = "The default effect with Wald limits takes linear time. This needs fewer units."

    common: Any

    def __init__(self, common: Any) -> None:
        fitted = common._whole
        effects = common._effects
        grouping = common._grouping
        structure = common._reading.structure
        recipe = common._recipe
        names = [*common.names, *(f"({grouping.columns[0]}) {unit}" for unit in grouping.labels)]
        init = OrderedDict(common._layout.unflatten(common._theta), **{EFFECT: effects.values})
        model = Model(
            structure.loglik, common.model.support, None, structure.unlinked, names=Names.of(names)
        )
        self._theta, layout = flatten(init, "init", model.names)
        # Units of no weight have nothing to estimate.
        empty = len(common.coef) + np.flatnonzero(~common._counted_units)
        fixed = fixed_values(fitted) | dict.fromkeys(empty.tolist(), 0.0)
        x = {key: values for key, values in common.x.items() if key != EFFECT}
        weights = common._whole.data.stated_weights
        call = Call(model, common.y, x, init, recipe.method, weights, fixed, recipe.key)
        super().__init__(common, effects, layout, call, len(init) - 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.common,)

    @property
    def _sandwich_clusters(self) -> Groups | None:
        index = self.common._robust.numbers
        return None if index is None else Groups(index, int(index.max()) + 1)

    @cached_property
    def _dense(self) -> Fit:
        if (robust := self._robust) is None:
            return super()._dense
        is_hidden = within_one_cluster(self.common._whole, self._sandwich_clusters)
        if (is_hidden & self.common._counted_units).any():
            raise AutobiasError(
                "That needs the covariance of the absorbed effects, and a sandwich has none for a "
                "unit within one cluster, or of one row. Take the default effect with Wald limits, "
                "or go back to the fit before robust()."
            )
        return self._with_every_effect.robust(robust.kind, robust.numbers)

    def _with_curvature(self, target: Target, bias: tuple[Vector, Array]) -> Taylor:
        """τ along axes whose curvatures sum to tr(∇²τ V), and along the `bias` of φ and effects.

        Many units share an axis, with random signs. No row has two effects, so that is exact for
        an average. For a ratio of averages it adds noise to a term that vanishes with the units.
        """
        coordinates, found = self.common._located()[:2]
        effects = self._effects
        units = len(effects.values)
        is_finite = np.isfinite(effects.estimates)
        count = int(np.clip(_UNITS_BY_AXES // units, 1, units))
        signs = np.random.default_rng(0).choice([-1, 1], units)
        own = np.zeros((count, len(self.coef)))
        places = np.arange(units) % count, np.flatnonzero(self._is_effect)
        own[places] = np.where(is_finite, signs * effects.variances**0.5, 0)
        axes = np.vstack(
            [standard_axes(coordinates._replace(basis=self._moves), found.cov[0]), own]
        )
        shift = self._joined(coordinates.basis @ bias[0], np.where(is_finite, bias[1], 0))
        return expand(target, self._theta[None], axes[None], shift)

    def _linearised(self, target: Target, with_bias: bool) -> Taylor | None:
        coordinates, found = self.common._located()[:2]
        bias = first_order_bias(self.common._whole) if with_bias else None
        if with_bias and bias is None:
            return None
        value, jacobian = jax.device_get(_with_jacobian(target, self._theta))
        on_common = jacobian[:, ~self._is_effect] @ coordinates.basis
        on_effects = jacobian[:, self._is_effect] * np.isfinite(self._effects.estimates)
        unit_errors = on_effects.T * self._effects.variances[:, None] ** 0.5
        if self._robust is None:
            moved = on_common - on_effects @ self._effects.slopes.T
            axes = standard_axes(coordinates._replace(basis=moved), found.cov[0])
            errors = np.vstack([axes, unit_errors])
        else:
            errors = self._robust_errors(on_common, on_effects, unit_errors)
        # As many axes as components keep the same covariance.
        slopes = np.asarray(np.linalg.qr(errors, "r"))[None]
        if bias is not None:
            return self._with_curvature(target, bias)._replace(slopes=slopes)
        return Taylor(value[None], slopes, 0 * slopes, 0 * value[None])

    def _robust_errors(self, on_common: Matrix, on_effects: Matrix, unit_errors: Array) -> Array:
        """Where the sandwich cannot see an effect's error, the model's `unit_errors` stand in."""
        fitted = self.common._whole.kind.for_sandwich(self.common._whole)
        robust = self.common._robust
        numbers = len(self.common.y) * len(on_common)
        check_memory(
            4 * numbers * unit_errors.itemsize, "A sandwich for these effects", "Ask for fewer."
        )
        clusters = self._sandwich_clusters
        slopes = None
        if robust.kind == "HC3":
            rows = fitted.kind.row_terms(fitted)
            slopes = RowInfluence(rows, free_moves(fitted)).inflated(clusters)
        is_hidden = within_one_cluster(fitted, clusters)
        bread = sandwich_parts(fitted, clusters)[0]
        seen = sandwich_errors(fitted, bread, slopes, clusters, on_common, on_effects)
        seen = seen * sandwich_factor(fitted, robust.kind, clusters, self.common.df_resid) ** 0.5
        if np.any((unit_errors[is_hidden] ** 2).sum(0) > _NEGLIGIBLE * (seen**2).sum(0)):
            warn(
                "A sandwich cannot see the error in the effect of a unit that lies within one "
                "cluster. That part of these standard errors rests on the model's own variance."
            )
        return np.vstack([seen, unit_errors[is_hidden]])
