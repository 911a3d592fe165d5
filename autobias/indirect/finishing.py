"""The parameters to estimate, and how a search for them becomes a fit or a message."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError, listing, warn
from autobias.core.status import Status, first_status
from autobias.equations.descent import Point
from autobias.equations.diagnosis import undetermined
from autobias.equations.estimates import as_status, concrete
from autobias.equations.paths import Surface
from autobias.equations.reading import read_parameters
from autobias.indirect.fits import Description, Fit
from autobias.indirect.matching import Distance, Match, Problem, first_probes, nearby
from autobias.inference.targets import Target
from autobias.likelihood.constraints import Box
from autobias.likelihood.parameters import Layout, flatten
from autobias.tracing.compiling import compiled


class Parameters(NamedTuple):
    """`start`, `box` and `names` are those of the free parameters; `embed` adds the fixed."""

    layout: Layout
    start: Any
    embed: Target
    box: Box | None
    names: np.ndarray


def read_free(init: Any, fixed: Any, constraints: Any, names: Any = None) -> Parameters:
    """Split `init` into the parameters to estimate and those held at known values."""
    flat, layout = flatten(init, "init", names)
    held = {} if fixed is None else layout.assignments(fixed)
    free = np.array([j not in held for j in range(layout.size)])
    if not free.any():
        raise AutobiasError("Every parameter is fixed, so there is nothing to estimate.")
    box = read_parameters(init, "init", constraints, names)[2]
    values = np.array([held.get(j, 0) for j in range(layout.size)], float_type())
    embed = Target(np.eye(layout.size, dtype=float_type())[:, free], -values)  # type: ignore[arg-type]
    box = box and Box(box.lower[free], box.upper[free])
    return Parameters(layout, flat[free], embed, box, np.array(layout.names)[free])


@compiled
def _at(distance: Distance, free: Any) -> Point:
    return distance(free)


def _slopes_nearby(problem: Problem, start: Any, size: int) -> Point:
    distance = Distance(problem, np.eye(size), 3 * first_probes(start))
    return concrete(_at(distance, nearby(problem, start)))


def _to_fix(jacobian: np.ndarray, names: np.ndarray) -> str:
    """Which parameters are left open, and a smallest set whose values would settle the rest."""
    loose, kept = undetermined(jacobian), np.ones(len(names), bool)
    while kept.any() and (still := undetermined(jacobian[:, kept])).any():
        kept[np.flatnonzero(kept)[still][-1]] = False
    example = ", ".join(f"{str(name)!r}: ..." for name in names[~kept][:8])
    return (
        f"It does not determine {listing(names[loose])}. Hold {(~kept).sum()} of these at known "
        f"values, as in fixed={{{example}}}, or add statistics that depend on them."
    )


def check_count_of_statistics(problem: Problem, parameters: Parameters, size: int) -> None:
    """Refuse fewer statistics than parameters, saying which to fix."""
    if size >= len(parameters.names):
        return
    advice = f"Hold {len(parameters.names) - size} at known values with fixed=."
    if not is_traced((problem, parameters.start)):
        jacobian = _slopes_nearby(problem, parameters.start, size).extra
        advice = _to_fix(jacobian, parameters.names) if np.isfinite(jacobian).all() else advice
    raise AutobiasError(
        f"The bridge has {size} statistic(s) for {len(parameters.names)} parameters. {advice} "
        "indirect.limit shows what the naive analysis converges to."
    )


def _singular(variance: np.ndarray, statistics: np.ndarray, where: str) -> AutobiasError:
    involved = undetermined(variance)
    if not involved.any():
        return AutobiasError(
            "The weight matrix is not positive definite. Check cov=, or drop nearly redundant "
            "statistics."
        )
    return AutobiasError(
        f"The weight matrix is singular in {listing(statistics[involved])}: they are constant, or "
        "vary only together, as shares that sum to one do. Drop one. If their variance depends on "
        f"the parameters, note that it was taken at {where}, and check init and constraints=."
    )


def _explain(problem: Problem, found: Match, parameters: Parameters, statistics: Any) -> str:
    """Raise for a fault in the problem; otherwise return the warning for a failed search."""
    names, size = parameters.names, len(statistics)
    where = listing(f"{name} = {value:.4g}" for name, value in zip(names, found.theta, strict=True))
    if found.status == Status.NOT_FINITE:
        variance = np.asarray(problem.variance(jnp.asarray(found.theta)))
        if np.isnan(found.transform).any() and np.isfinite(variance).all():
            raise _singular(variance, np.array(statistics), where)
        raise AutobiasError(
            f"The bridge or its derivative is NaN or infinite at {where}. Start where it is "
            "defined, and state any bounds in constraints=."
        )
    jacobian = _slopes_nearby(problem, parameters.start, size).extra
    if np.isfinite(jacobian).all() and undetermined(jacobian).any():
        raise AutobiasError(
            f"The bridge is rank-deficient near init. {_to_fix(jacobian, names)} If it is flat "
            "only there, try another init."
        )
    if found.status == Status.OUTSIDE:
        raise AutobiasError(
            "The statistic lies outside the bridge's range, as far as a search from init can "
            f"tell: the nearest it came was {found.value**0.5:.3g} standard errors, at {where}. "
            "The model may be wrong or the truth near its edge; or else try another init."
        )
    return (
        f"The search stopped at {where} without converging. The best fit may lie on a bound or at "
        "infinity: hold that parameter with fixed=, or try another init."
    )


def finish(
    distance: Distance,
    found: Match,
    parameters: Parameters,
    description: Description,
    notes: list[str],
) -> Fit:
    """The fit, unless the search shows that there can be none."""
    problem, embed = distance.problem, parameters.embed
    status, cov = found.status, found.cov
    if is_traced((status, problem.observed.status)):
        status = first_status(
            (problem.observed.status != 0, Status.NOT_CONVERGED), otherwise=status
        )
        cov = jnp.where(status == Status.CONVERGED, cov, jnp.nan)
    elif status != Status.CONVERGED:
        notes, cov = [*notes, _explain(problem, found, parameters, description.names)], cov * np.nan
        warn(notes[-1])
    return Fit(
        embed(found.theta),
        embed.matrix @ cov @ embed.matrix.T,
        as_status(status),
        parameters.layout,
        tuple(notes),
        Surface(distance, found.theta, found.value, cov, parameters.box),
        embed,
        description,
    )
