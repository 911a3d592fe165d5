"""Predictions, differences, marginal effects and ratios as functions of `theta`."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.errors import AutobiasError
from autobias.inference.functionals import MOST_COMPONENTS
from autobias.inference.intervals import check_choice
from autobias.likelihood import support
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.regression import scenarios
from autobias.regression.covariates import Covariates
from autobias.regression.families.partial import Relative
from autobias.regression.pool import Pool, over_blocks
from autobias.regression.reading import Reading
from autobias.regression.structure import Structure

_TITLES = {
    "prediction": "Prediction",
    "difference": "First difference",
    "marginal": "Marginal effect",
    "odds_ratio": "Odds ratio",
    "risk_ratio": "Risk ratio",
    "rate_ratio": "Rate ratio",
    "hazard_ratio": "Hazard ratio",
}
_MOST_ENTRIES = 10**8


class Change(NamedTuple):
    """A change in one variable: between two values, or with neither, by one unit or a slope."""

    name: str
    values: tuple[Any, Any] | None = None


class Effect(NamedTuple):
    tau: Callable[[Any], Array]
    names: list[str]
    scale: str | None
    fact: str
    bounds: tuple[Any, Any]
    null: float | None


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _default_changes(covariates: Covariates, kind: str, name: str) -> list[Change]:
    if name in covariates.levels:
        base, *rest = covariates.levels[name]
        return [Change(name, (base, level)) for level in rest]
    is_dummy = covariates.frame[name].isin([0, 1]).all()
    return [Change(name, (0.0, 1.0) if is_dummy and kind != "marginal" else None)]


def _read_changes(covariates: Covariates, kind: str, of: Any) -> list[Change]:
    if of is None:
        of = [name for name in covariates.frame.columns if name in covariates.in_terms]
    if not isinstance(of, Mapping):
        names = [of] if isinstance(of, str) or not np.iterable(of) else of
        names = [scenarios.check_variable(covariates, name) for name in names]
        return [change for name in names for change in _default_changes(covariates, kind, name)]
    if kind == "marginal":
        raise AutobiasError(
            'A marginal effect is a slope. Give its place in at=, or ask for a "difference".'
        )
    changes = []
    for name, values in of.items():
        values = scenarios.conforming(covariates, name, values)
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


def _designs(
    rows: scenarios.Population, kind: str, change: Change | None, case: Mapping[str, Any]
) -> Iterator[dict[str, np.ndarray]]:
    """One design for a prediction, a design and its slope, or the designs before and after."""
    if change is not None and change.values is not None:
        if change.name in case:
            raise AutobiasError(f"{change.name!r} is both changed and set in at=. Keep one.")
        yield from (rows.design(rows.with_values({**case, change.name: v})) for v in change.values)
        return
    frame = rows.with_values(case)
    yield rows.design(frame)
    if change is not None and kind == "marginal":
        yield rows.slope(frame, change.name)
    elif change is not None:
        yield rows.design(frame.assign(**{change.name: frame[change.name] + 1}))


def _measure(structure: Structure, kind: str, theta: Any, shares: Any, *designs: Any) -> Any:
    """Some rows' part in one effect, for each category. For a ratio, in its log averages."""

    def means(x: Any, part: str = "value") -> Array:
        values = jax.vmap(lambda row: getattr(structure.mean(theta, row), part))(x)
        return values.reshape(len(shares), -1)

    def log_average(x: Any, part: str) -> Array:
        return jax.nn.logsumexp(means(x, part) + jnp.log(shares)[:, None], axis=0)

    if isinstance(structure.family, Relative):
        return shares @ (means(designs[1], "eta") - means(designs[0], "eta"))
    if kind == "prediction":
        return shares @ means(designs[0])
    if kind == "marginal":
        return shares @ jax.jvp(means, designs[:1], designs[1:])[1]
    if kind == "difference":
        return shares @ (means(designs[1]) - means(designs[0]))
    parts = ("log", "log_complement") if kind == "odds_ratio" else ("log",)
    return [{part: log_average(x, part) for part in parts} for x in designs]


def _combined(kind: str, parts: Any) -> Array:
    """Effects from their parts in each block of rows. Ratios are between the averages."""
    if not kind.endswith("ratio"):
        return parts.sum(axis=0)
    if not isinstance(parts, list):
        # With no baseline there are no means to average, so the rows' log ratios are.
        return jnp.exp(parts.sum(axis=0))
    logs = jax.tree.map(lambda a: jax.nn.logsumexp(a, axis=0) if len(a) > 1 else a[0], parts)
    before, after = (own["log"] - own.get("log_complement", 0.0) for own in logs)
    return jnp.exp(after - before)


def _with_effects(theta: Any, units: np.ndarray, weights: np.ndarray, pooled: bool) -> Any:
    """The average case is in a unit of its own, whose effect is the average one."""
    if EFFECT not in theta:
        raise AutobiasError(
            "This effect depends on the absorbed effects, which a study does not keep. Study the "
            "model with the units' factor in its formula."
        )
    shares = np.bincount(units.astype(int), weights) / weights.sum()
    return theta | {EFFECT: shares[None] @ theta[EFFECT]} if pooled else theta


def _bounds(kind: str, lower: Any, upper: Any) -> tuple[float, float]:
    """The range of an effect, given that of the mean."""
    lower, upper = np.min(lower), np.max(upper)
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


def read_effect(reading: Reading, kind: str, of: Any, at: Any, others: str) -> Effect:
    """The function of `theta` that the arguments of `RegressionFit.effect` ask for."""
    kind = check_choice("kind of effect", kind, tuple(_TITLES))
    covariates, structure, labels = reading.covariates, reading.structure, reading.outcome.labels
    bounds = structure.family._range
    if isinstance(structure.family, Relative):
        if kind != structure.family._ratio:
            raise AutobiasError(
                f"{type(structure.family).__name__} leaves the baseline out, so its only effect is "
                f"the {structure.family._ratio!r}."
            )
    elif kind == "hazard_ratio":
        raise AutobiasError('A hazard ratio needs families.Cox. Use "rate_ratio" or "difference".')
    elif kind == "odds_ratio" and bounds != support.unit_interval:
        raise AutobiasError(
            f"Odds need a mean that is a probability, which {type(structure.family).__name__} "
            'does not have. Use "rate_ratio" or "difference".'
        )
    if kind == "prediction" and of is not None:
        raise AutobiasError("A prediction changes no variable. Give its values in at=, not of=.")
    cases = scenarios.read_cases(covariates, at)
    changes: Any = [None] if kind == "prediction" else _read_changes(covariates, kind, of)
    if of is None:
        changes = [c for c in changes if c is None or c.values is None or c.name not in cases[0]]
    # Each trial counts, so that an effect does not depend on how the trials were grouped in rows.
    weights = np.ones(len(reading.index)) * reading.outcome.known.get("trials", 1.0)
    weights *= 1.0 if reading.outcome.weights is None else reading.outcome.weights
    units = reading.x[GROUP] if structure.absorbs else None
    rows = scenarios.population(covariates, weights, others, set(cases[0]), units)
    shares = np.ones(1) if rows.pooled else rows.shares
    components = len(changes) * len(cases) * max(len(labels), 1)
    _check_size(components, len(shares))
    pairs = [(change, case) for change in changes for case in cases]
    # A factor has no slope, so its marginal effect is a difference.
    kinds = ["difference" if kind == "marginal" and c.values else kind for c, _ in pairs]
    pool, groups = Pool(shares), dict[str, list[Any]]()
    for own, pair in zip(kinds, pairs, strict=True):
        groups.setdefault(own, []).append(tuple(map(pool.add, _designs(rows, own, *pair))))
        _check_size(components, len(shares), pool.size)
    blocks = pool.blocks()
    stacks = {own: jax.tree.map(lambda *a: np.stack(a), *found) for own, found in groups.items()}
    order = np.argsort(np.argsort([list(groups).index(own) for own in kinds], kind="stable"))

    def tau(theta: Any) -> Array:
        if units is not None:
            theta = _with_effects(theta, units, weights, rows.pooled)
        found = [
            _combined(own, over_blocks(partial(_measure, structure, own, theta), blocks, stack))
            for own, stack in stacks.items()
        ]
        return jnp.concatenate(found)[order].ravel()

    names = [_name(kind, *pair) for pair in pairs]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names)]
    names = [f"{name} [{label}]" for name in names for label in labels] or names
    scale = "log" if kind.endswith("ratio") else None
    if kind == "prediction":
        scale = {support.unit_interval: "logit", support.positive: "log"}.get(bounds)
    where = "at the average case" if rows.pooled else "averaged over the observed values"
    where = "at the given values" if len(rows.frame) == 1 else where
    fact = f"{_TITLES[kind]} {where}, in {' '.join(reading.formula.split())}."
    null = None if kind == "prediction" else float(kind.endswith("ratio"))
    limits = _bounds(kind, *structure.family._limits(reading.x))
    return Effect(tau, names, scale, fact, limits, null)
