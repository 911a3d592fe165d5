"""Predictions for a frame: means with limits made on the link's scale, and survival curves."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from autobias.core.arrays import quietly
from autobias.core.distributions import normal_quantile
from autobias.core.errors import AutobiasError, check_level, listing, unknown, warn
from autobias.core.shapes import Scalar, Tree
from autobias.estimation.bound import FittedModel
from autobias.inference.covariance import sandwich_parts
from autobias.inference.targets import propagate
from autobias.likelihood.columns import checked_numbers, read_column
from autobias.likelihood.grouped import GROUP
from autobias.likelihood.parameters import Layout
from autobias.models.partial.influence import squared_influence
from autobias.models.partial.likelihood import Coupled
from autobias.models.partial.risk_sets import RiskSets, Runs, scales
from autobias.numerics.counting import Groups
from autobias.regression.covariates import GIVEN_OFFSET, Covariates
from autobias.regression.diagnostics import over_rows
from autobias.regression.families.base import Row
from autobias.regression.families.partial import tied_to
from autobias.regression.frames import Table
from autobias.regression.links import IDENTITY, Linked
from autobias.regression.reading import Reading

# Links whose inverse turns round, or ends, where the predictor is zero.
_ONE_SIDED = ("sqrt", "inverse", "inverse_squared")
# By their key in `x`: the slopes of each row's effects in the coefficients, and a square root of
# their covariance given those.
Units = dict[str, tuple[np.ndarray, np.ndarray]]

MOST_POINTS = 10**7
# A fitted mean may pass the end of its range by this much, where the fit is on that boundary.
_AT_THE_END = 1e-4


def predicted(reading: Reading, kind: str) -> tuple[Callable[[Tree, Row], Linked], Sequence[Any]]:
    """What `kind` stands for, as a function of `theta` and one row, and its categories if any."""
    structure = reading.structure
    further = [block.key for block in structure.blocks[1:] if not block.labels]
    if kind not in (kinds := ["mean", "link", *further]):
        raise unknown("kind of prediction", kind, kinds)
    if kind == "mean":
        return structure.mean, reading.outcome.labels
    if kind == "link":
        labels = structure.blocks[0].labels
        return lambda theta, x: Linked(IDENTITY, structure.values(theta, x)["beta"].eta), labels
    return lambda theta, x: structure.values(theta, x)[kind], ()


def new_rows(covariates: Covariates, data: Any, offset: Any) -> tuple[pd.DataFrame, pd.Index]:
    """The complete rows of new data in the fit's form, and the labels of all the rows."""
    table = Table(data)
    names = list(covariates.frame.columns)
    if (offset is None) == (GIVEN_OFFSET in names):
        raise AutobiasError(
            "Pass offset= with new data if, and only if, the fit's offset was an array. An offset "
            "that was given by name is read from the new data."
        )
    frame = pd.DataFrame(
        {
            n: table.beside(offset, "offset") if n == GIVEN_OFFSET else table.column(n)
            for n in names
        },
        index=pd.RangeIndex(len(table.index)),
    )
    frame = pd.DataFrame({n: covariates.conform(frame[n]) for n in names}, index=frame.index)
    gaps = covariates.gaps(frame)
    lost = gaps.any(axis=1)
    if lost.any():
        where = listing(map(repr, gaps.columns[gaps.any()]))
        if lost.all():
            raise AutobiasError(f"Every row of the new data has a missing value, in {where}.")
        warn(f"{lost.sum():,} of {len(lost):,} predictions are NaN, for missing values in {where}.")
    return frame[~lost], table.index


def predict_rows(
    function: Callable[[Tree, Row], Linked],
    layout: Layout,
    coef: np.ndarray,
    axes: np.ndarray,
    x: Row,
    level: float,
    units: Units | None = None,
) -> np.ndarray:
    """`[rows, categories, 4]`: the estimate, its standard error, and its limits.

    The covariance comes as its `standard_axes`, since its entries cancel where a column's mean
    dwarfs its spread. Absorbed or random effects add their own error to that of the coefficients.
    """
    reach = float(normal_quantile((1 + check_level(level)) / 2))

    def of_row(flat: Array, both: tuple[Row, Units | None]) -> Array:
        """The delta method on the link's scale, with the limits then mapped to the mean's."""
        row, unit = both
        link, eta = function(layout.unflatten(flat), row)
        eta = jnp.atleast_1d(eta)
        slope = jax.jacrev(lambda t: jnp.atleast_1d(function(layout.unflatten(t), row).eta))(flat)
        parts = slope @ axes.T
        for key, (rise, root) in (unit or {}).items():
            by_effects = jax.jacfwd(lambda a: function(layout.unflatten(flat), {**row, **a}).eta)
            gain = by_effects({key: row[key]})[key].reshape(len(eta), -1)
            alone = jnp.where(gain.any(1, keepdims=True), gain @ root, 0)
            parts = jnp.hstack([(slope + gain @ rise) @ axes.T, alone])
        se = propagate(parts, np.eye(parts.shape[1], dtype=axes.dtype))
        ends = eta + np.array([[-reach], [reach]]) * se
        if link.name in _ONE_SIDED:
            ends = jnp.where(ends * eta > 0, ends, jnp.copysign(0.0, eta))
        value, value_se = jax.jvp(link.inverse, (eta,), (se,))
        return jnp.stack([value, jnp.abs(value_se), *jnp.sort(link.inverse(ends), axis=0)], axis=1)

    return over_rows(of_row, coef, (x, units))


def within_range(numbers: np.ndarray, bounds: Sequence[Any]) -> np.ndarray:
    """Means with their limits cut at the bounds. Past those, a link gives what is no mean."""
    low, high = (np.reshape(bound, (-1, 1, 1)) for bound in bounds)
    inside = np.clip(numbers, low, high)
    inside[..., 1] = numbers[..., 1]
    is_mean = np.isclose(numbers[..., :1], inside[..., :1], _AT_THE_END, _AT_THE_END)
    return np.where(is_mean, inside, np.nan)


def prediction_frame(numbers: np.ndarray, index: pd.Index, labels: Sequence[Any]) -> pd.DataFrame:
    """A row for each prediction; with categories, for each category of each row."""
    table = pd.DataFrame(numbers.reshape(-1, 4), columns=["estimate", "se", "lower", "upper"])
    if labels:
        table.insert(0, "category", list(labels) * len(index))
    return table.set_axis(index.repeat(numbers.shape[1]))


def centred(reading: Reading, x: Row) -> dict[str, np.ndarray]:
    """Rows less the fitted ones' average, which then stands for the baseline.

    As in R's survival, an indicator keeps its own origin.
    """
    weights = reading.outcome.weights
    found = dict(x)
    for key in {"beta", "offset"} & set(x):
        fitted = reading.x[key]
        is_indicator = np.isin(fitted, (-1, 0, 1)).all(0)
        found[key] = x[key] - np.where(is_indicator, 0, np.average(fitted, 0, weights))
    return found


def _predictors(x: Row, coef: np.ndarray) -> np.ndarray:
    return x["beta"] @ coef + x.get("offset", 0.0)


class Sampled(NamedTuple):
    """The independent units of a sandwich.

    Attributes:
        numbers: Each row's unit.
        weights: Each row's in its unit. Those of a row that is w units of its own are √w.
        copies: How many each stands for.
        moves: Each unit's influence on the coefficients, along their standard axes.
    """

    numbers: np.ndarray
    weights: np.ndarray
    copies: np.ndarray
    moves: np.ndarray

    @classmethod
    def of(cls, fitted: FittedModel, clusters: Groups | None, factor: Scalar) -> "Sampled":
        weights = np.asarray(fitted.likelihood.weights, float)
        copies = weights if clusters is None else np.ones(clusters.count)
        if clusters is None:
            clusters, weights = Groups(np.arange(len(weights)), len(weights)), np.sqrt(weights)
        scores = fitted.likelihood.contributions(fitted.solution.phi, fitted.y)[1]
        scores = np.where(weights[:, None] > 0, scores * weights[:, None], 0)
        moves = clusters.sums(scores) @ sandwich_parts(fitted, None)[0].T
        # Made orthonormal, they give the fit's own covariance, whichever sandwich that is.
        left, _, right = np.linalg.svd(moves, full_matrices=False)
        return cls(clusters.index, weights * np.sqrt(factor), copies, left @ right)


class Hazards:
    """Breslow's estimate of the hazard at each event time, or Efron's if the fit has his ties.

    Attributes:
        tops: Each stratum's greatest log hazard, where the predictor is 0.
        hazards: The hazard over that greatest one.
        variances: Those of its running sum, given the coefficients.
        crossed: The covariance of the log hazard, given those, with them along their `axes`.
        means: The mean covariates of those at risk, by which it falls as the coefficients rise.
        ends: Each stratum's last time of follow-up.
    """

    @quietly
    def __init__(
        self, fitted: FittedModel, coef: np.ndarray, axes: np.ndarray, sampled: Sampled | None
    ) -> None:
        likelihood = fitted.likelihood
        x = fitted.data.x
        y = fitted.y
        assert isinstance(likelihood, Coupled) and isinstance(likelihood.coupling, RiskSets)
        self.coef = coef
        self.axes = axes
        runs = Runs(likelihood.coupling, y[None], likelihood.weights[None])
        strata = x[GROUP]
        is_event = y[:, -3] == 1
        strata = strata.astype(int)
        self.times = np.zeros(runs.times)
        self.strata = np.zeros(runs.times, int)
        event_times = runs.last[0, 0, is_event]
        self.times[event_times] = y[is_event, -4]
        self.strata[event_times] = strata[is_event]
        self.ends = np.full(strata.max() + 1, -np.inf)
        np.maximum.at(self.ends, strata, np.where(likelihood.weights > 0, y[:, -4], -np.inf))
        self.at_risk = runs.at_risk(runs.weights)[0, 0]
        self.events = runs.deaths[0, 0]
        logs, squares, spared = np.zeros((3, runs.times))
        self.crossed = np.zeros((len(axes), runs.times))
        eta = _predictors(x, coef)
        self.means = np.zeros((len(coef), runs.times))
        centre = x["beta"].mean(0)[:, None]
        for scale in scales(runs, eta[None, None]):
            live = scale.inverse[0, 0] > 0
            hazard = scale.sums([1.0])[0]
            for found, part in zip((squares, spared), scale.sums([1.0, scale.share]), strict=True):
                found[live] = 0 if part is None else (part * scale.inverse / hazard**2)[0, 0, live]
            means = scale.sums(scale.means((x["beta"].T - centre)[None]))[0] / hazard + centre
            logs[live] = (np.log(hazard) - scale.top)[0, 0, live]
            self.means[:, live] = means[0][:, live]
            if sampled is not None:
                shares = sampled.weights / np.where(runs.weights > 0, runs.weights, 1)
                moves = sampled.moves[sampled.numbers].T * shares
                crossed = runs.of_events(moves * runs.weights) / runs.deaths
                crossed -= scale.sums(scale.means(moves))[0] / hazard
                self.crossed[:, live] = crossed[0][:, live]
        self.tops = np.full(len(self.ends), -np.inf)
        np.maximum.at(self.tops, self.strata, logs)
        # Far from the data, squares would leave the floats' range long before the hazard does.
        self.hazards = np.exp(logs - self.tops[self.strata])
        squares *= self.hazards**2
        if sampled is None:
            self.variances = pd.Series(squares).groupby(self.strata).cumsum().to_numpy()
        else:
            risk = np.exp(eta + self.tops[strata])
            # An event adds its part of the hazard, and under Efron's ties is less at risk itself.
            last = runs.last[0, 0]
            jump = (self.hazards / self.events)[last] + risk * (spared * self.hazards**2)[last]
            self.variances = self._robust(runs, sampled, strata, jump * is_event, risk, squares)

    def _robust(
        self,
        runs: Runs,
        sampled: Sampled,
        strata: np.ndarray,
        jump: np.ndarray,
        risk: np.ndarray,
        squares: np.ndarray,
    ) -> np.ndarray:
        """The infinitesimal jackknife's `variances`. A stratum of one cluster has none."""
        rows = (runs.past > runs.first)[0, 0]
        first, past, strata = runs.first[0, 0, rows], runs.past[0, 0, rows], strata[rows]
        pairs, unit = np.unique(strata * len(rows) + sampled.numbers[rows], return_inverse=True)
        end = np.searchsorted(self.strata, strata, "right")
        jump, risk = ((part * sampled.weights)[rows] for part in (jump, risk))
        found = squared_influence(unit, first, past, end, jump, risk, squares)
        units = np.bincount(pairs // len(rows), sampled.copies[pairs % len(rows)])
        return np.where(units[self.strata] > 1, found, np.nan)

    @quietly
    def curve(
        self, row: np.ndarray, eta: float, stratum: int, times: np.ndarray | None, level: float
    ) -> dict[str, np.ndarray]:
        """One row's curve, at its stratum's event times or else at `times`.

        The cumulative hazard's variance is that given the coefficients, plus the delta method's for
        those (Tsiatis, 1981). Only in a sandwich do the two covary. Limits are made on the log.
        """
        span = slice(*np.searchsorted(self.strata, [stratum, stratum + 1]))
        top, hazards = self.tops[stratum], self.hazards[span]
        slopes = self.axes @ (hazards * (row[:, None] - self.means[:, span])).cumsum(-1)
        total = hazards.cumsum()
        crossed = (hazards * self.crossed[:, span]).cumsum(-1)
        se = np.sqrt(np.maximum(self.variances[span] + (slopes * (slopes + 2 * crossed)).sum(0), 0))
        found = {
            "time": self.times[span],
            "at_risk": self.at_risk[span],
            "events": self.events[span],
        }
        if times is not None:
            found = {"time": times}
            times = tied_to(times, np.append(self.times[span], self.ends[stratum]))
            place = np.searchsorted(self.times[span], times, "right")
            unknown = np.where(times > self.ends[stratum], np.nan, 0)
            total, se = (np.append(0, part)[place] + unknown for part in (total, se))
        reach = np.exp(normal_quantile((1 + level) / 2) * se / np.where(total > 0, total, 1))
        log_total, log_se = np.log([total, se]) + top + eta
        total = np.exp(log_total)
        return found | {
            "log_hazard": log_total,
            "cumulative_hazard": total,
            "hazard_se": np.exp(log_se),
            "survival": np.exp(-total),
            "se": np.exp(log_se - total),
            "lower": np.exp(-total * reach),
            "upper": np.exp(-total / reach),
        }

    def curves(
        self, x: Row, strata: np.ndarray, times: object, level: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The curves of some rows, one after another, and which row each line belongs to."""
        level = check_level(level)
        at = None if times is None else _read_times(times)
        sizes = np.bincount(self.strata, minlength=len(self.ends))[strata]
        if (points := sizes.sum() if at is None else len(at) * len(strata)) > MOST_POINTS:
            raise AutobiasError(
                f"These curves have {points:,} points, past the limit of {MOST_POINTS:,}. Give "
                "fewer rows, or choose times=."
            )
        if np.isin(strata, self.strata[np.isnan(self.variances)]).any():
            warn(
                "Where those at risk in a stratum are all of one cluster, its curve has no robust "
                "standard error or limits, and they are NaN. Use smaller clusters or fewer strata."
            )
        rows = zip(x["beta"], _predictors(x, self.coef), strata, strict=True)
        found = [self.curve(*row, at, level) for row in rows]
        table = pd.DataFrame(
            {key: np.concatenate([curve[key] for curve in found]) for key in found[0]}
        )
        return table, np.repeat(np.arange(len(strata)), [len(curve["time"]) for curve in found])


def _read_times(times: object) -> np.ndarray:
    values = np.atleast_1d(checked_numbers(read_column(times, "times"), "times").floats())
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise AutobiasError("times must be one or more finite numbers, in the fit's units.")
    return values
