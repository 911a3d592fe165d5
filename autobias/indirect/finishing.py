"""How a search becomes a fit or a message."""

import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError, listing, warn
from autobias.core.shapes import Matrix, Vector
from autobias.core.status import Status, first_status
from autobias.estimation.method_of_moments import undetermined
from autobias.indirect.fits import Description, Fit
from autobias.indirect.matching import Distance, Match, Matching, first_probes, nearby
from autobias.inference.surfaces import Surface
from autobias.inference.targets import delta_method
from autobias.likelihood.unknowns import Unknowns
from autobias.results.estimates import as_status, concrete
from autobias.tracing.compiling import compiled

# In standard errors. A count of one lies a whole one from zero.
_NEAR_BOUND = 0.75


@compiled
def _jacobian(distance: Distance, free: Vector) -> Matrix:
    return distance(free).extra


def _slopes_nearby(matching: Matching, start: Vector, size: int) -> Matrix:
    distance = Distance(matching, np.eye(size), 3 * first_probes(start))
    return concrete(_jacobian(distance, nearby(matching, start)))


def _to_fix(jacobian: Matrix, names: np.ndarray) -> str:
    """Which parameters are left open, and a smallest set whose values would settle the rest."""
    loose = undetermined(jacobian)
    kept = np.ones(len(names), bool)
    while kept.any() and (still := undetermined(jacobian[:, kept])).any():
        kept[np.flatnonzero(kept)[still][-1]] = False
    example = ", ".join(f"{str(name)!r}: ..." for name in names[~kept][:8])
    return (
        f"It does not determine {listing(names[loose])}. Hold {(~kept).sum()} of these at known "
        f"values, as in fixed={{{example}}}, or add statistics that depend on them."
    )


def check_count_of_statistics(matching: Matching, unknowns: Unknowns, size: int) -> None:
    """Refuse fewer statistics than parameters, saying which to fix."""
    if size >= len(unknowns.names):
        return
    advice = f"Hold {len(unknowns.names) - size} at known values with fixed=."
    if not is_traced((matching, unknowns.start)):
        jacobian = _slopes_nearby(matching, unknowns.start, size)
        advice = _to_fix(jacobian, unknowns.names) if np.isfinite(jacobian).all() else advice
    raise AutobiasError(
        f"The bridge has {size} statistic(s) for {len(unknowns.names)} parameters. {advice} "
        "indirect.limit shows what the naive analysis converges to."
    )


def _singular(variance: Matrix, statistics: np.ndarray, where: str) -> AutobiasError:
    involved = undetermined(variance)
    if not involved.any():
        return AutobiasError(
            "The weight matrix is not positive definite. Check cov=, or drop nearly redundant "
            "statistics."
        )
    if len(statistics) == 1:
        return AutobiasError(
            f"The weight matrix is singular: {statistics[0]} does not vary, in the data or under "
            f"the model at {where}. That happens on a bound, as with no events or only events. "
            "Check init, and state any bounds in constraints=."
        )
    return AutobiasError(
        f"The weight matrix is singular in {listing(statistics[involved])}: they are constant, or "
        "vary only together, as shares that sum to one do. Drop one. If their variance depends on "
        f"the parameters, note that it was taken at {where}, and check init and constraints=."
    )


def _on_a_bound(matching: Matching, found: Match, names: np.ndarray) -> list[str]:
    """A rough search ends only near its solution, so it cannot tell a bound from a point nearby."""
    if (box := matching.box) is None or not matching.bridge.roughness:
        return []
    room = np.minimum(found.theta - box.lower, box.upper - found.theta)
    if not (is_near := room < _NEAR_BOUND * np.sqrt(found.cov.diagonal())).any():
        return []
    return [
        f"The estimate of {listing(names[is_near])} is on or near its bound, as where there are no "
        'events. Standard errors and Wald\'s intervals do not hold there. Use method="simulated".'
    ]


def _explain(
    matching: Matching, found: Match, unknowns: Unknowns, statistics: tuple[str, ...]
) -> str:
    """Raise for a fault in the problem; otherwise return the warning for a failed search."""
    names = unknowns.names
    size = len(statistics)
    where = listing(f"{name} = {value:.4g}" for name, value in zip(names, found.theta, strict=True))
    if found.status == Status.NOT_FINITE:
        variance = np.asarray(matching.variance(jnp.asarray(found.theta)))
        if np.isnan(found.transform).any() and np.isfinite(variance).all():
            raise _singular(variance, np.array(statistics), where)
        raise AutobiasError(
            f"The bridge or its derivative is NaN or infinite at {where}. Start where it is "
            "defined, and state any bounds in constraints=."
        )
    jacobian = _slopes_nearby(matching, unknowns.start, size)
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
    state = "state any bounds in constraints=, " * (matching.box is None)
    return (
        f"The search stopped at {where} without converging. The best fit may lie on a bound or at "
        f"infinity: {state}hold that parameter with fixed=, or try another init."
    )


def finish(
    distance: Distance, found: Match, unknowns: Unknowns, description: Description, notes: list[str]
) -> Fit:
    """The fit, unless the search shows that there can be none."""
    matching = distance.matching
    embed = distance.matching.embed
    status = found.status
    cov = found.cov
    if is_traced((status, matching.observed.status)):
        unobserved = matching.observed.status != Status.CONVERGED
        status = first_status((unobserved, Status.NOT_CONVERGED), otherwise=status)
        cov = jnp.where(status == Status.CONVERGED, cov, jnp.nan)
    elif status != Status.CONVERGED:
        notes = [*notes, _explain(matching, found, unknowns, description.names)]
        cov = cov * np.nan
        warn(notes[-1])
    elif doubts := _on_a_bound(matching, found, unknowns.names):
        notes = notes + doubts
        warn(notes[-1])
    return Fit(
        *delta_method(embed, found.theta, cov),
        as_status(status),
        unknowns.layout,
        tuple(notes),
        Surface(distance, found.theta, found.value, cov, unknowns.box),
        embed,
        description,
    )
