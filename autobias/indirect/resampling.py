"""The bootstrap of an indirect or GMM fit, and the data that such a fit can draw for itself.

A sample of cases gets its own statistic, variance and bridge. The residual is then recentred, so
that the estimate is the truth of what is resampled (Hall and Horowitz, 1996). Otherwise samples
would inherit the misfit of spare statistics, and the noise of the fit's own simulations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from autobias.batch.replicates import check_whole, draw_counts
from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError
from autobias.core.random import Stream, fold_in, integers
from autobias.core.shapes import ByRow, Key, Keys, Matrix, Scalar, Tree, Vector
from autobias.core.status import Status, first_status
from autobias.estimation.descent import TIMID_TRIES, Minimum
from autobias.indirect.expected import Expected, Validation
from autobias.indirect.matching import Matching, checked, first_transform, match, match_moments
from autobias.indirect.statistics import (
    BoundStatistic,
    Samples,
    Untraced,
    read_statistic,
    redraw_rows,
    shares_of_root,
    source_of,
)
from autobias.inference.surfaces import Surface
from autobias.inference.targets import Target, delta_method
from autobias.likelihood.dependence import Dependence, RowClusters, read_dependence
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Box
from autobias.numerics.linalg import RowVectors, invert
from autobias.results.calls import Call, repeated_rows
from autobias.results.estimates import concrete
from autobias.simulation.refitting import Refit, Refitting
from autobias.tracing.compiling import compiled

# A jackknife of more units than this would take longer than the bootstrap that it serves.
_MOST_JACKKNIFED = 2000


class _Plan(eqx.Module):
    """What the samples of one fit share.

    Attributes:
        matching: The fit's, recentred.
        free: Its estimates of the free parameters.
        gain: Turns a change in the residual into one in the estimates on show.
        shares: Each row's part in the residual, to first order.
        dependence: Draws the samples.
        variance: Where the statistic's comes from: "sandwich", "bootstrap" or "simulated".
        statistic: Finds the root of the statistic's equations, or is the statistic itself.
        box: The bounds of such a root.
        method: For GMM, its method. `opening` standardises its first step.
    """

    matching: Matching
    free: Vector
    view: Target
    gain: Matrix
    shares: RowVectors
    dependence: Dependence
    variance: str = eqx.field(static=True)
    statistic: Any = None
    data: Tree = None
    box: Box | None = None
    method: str | None = eqx.field(static=True, default=None)
    warm_start: Matrix | None = None


@compiled
def _linearised(surface: Surface, view: Target) -> tuple[Matching, Matrix, RowVectors | None]:
    """The `matching`, `gain` and `shares` of a plan. A plain function has no shares."""
    distance = surface.objective
    free = surface.theta
    matching = distance.matching
    theta = matching.embed(free)
    observed = matching.observed
    if matching.bridge.roughness:
        transform = distance.transform
        jacobian = distance(free).extra
    else:
        transform, jacobian = matching.slopes(free)
    gain = -transform @ jacobian @ invert(jacobian.T @ jacobian).matrix @ view.linearised(free)[1].T
    shares = None
    if observed.equations is not None:
        shares = matching.bridge.contributions(theta, observed)
    return replace(matching, centre=matching.bridge.mean_residual(theta, observed.s)), gain, shares


def _matched(
    plan: _Plan, key: Key, start: Vector, caution: Scalar, counts: ByRow, observed: Any
) -> Refit:
    """The fit of a sample with these frequencies, whose statistic has been `observed`."""
    bridge = plan.matching.bridge.redrawn(fold_in(key, Stream.SIMULATED_BRIDGE))
    matching = replace(plan.matching, bridge=bridge.reweighted(counts), observed=observed)
    if plan.method is None:
        found = checked(matching, start, match(matching, start, caution)).found
    else:
        found = match_moments(matching, start, plan.warm_start, plan.method)
    coef, cov = delta_method(plan.view, found.theta, found.cov)
    if plan.variance == "bootstrap":
        cov = cov * jnp.nan
    residual = counts @ plan.shares + replace(plan.matching, bridge=bridge).residual(plan.free)
    unobserved = observed.status != Status.CONVERGED
    status = jnp.where(unobserved, observed.status, found.status).astype(jnp.int32)
    minimum = Minimum(found.theta, found.value, found.cov, status)
    return Refit(coef, cov, residual @ plan.gain, status, minimum)


def _refit_equations(plan: _Plan, key: Key, start: Vector, caution: Scalar) -> Refit:
    """For GMM, and for a statistic that is the root of equations."""
    observed = plan.matching.observed
    dependence = plan.dependence
    equations = observed.equations
    assert equations is not None
    if dependence.is_independent:
        counts = draw_counts(equations, key)
    else:
        counts, dependence = dependence.drawn(partial(integers, key), equations.counts)
    equations = equations.with_counts(counts)
    observed = observed._replace(equations=equations, dependence=dependence)
    if plan.method is None:
        root = plan.statistic(equations, observed.s, plan.box)
        observed = observed._replace(s=root.theta, status=root.status)
        if plan.variance == "sandwich":
            cov = dependence.variance(shares_of_root(equations, root.theta), counts)
            observed = observed._replace(cov=cov)
    return _matched(plan, key, start, caution, counts, observed)


def _refit_function(
    plan: _Plan, key: Key, start: Vector, caution: Scalar, s: Vector | None = None
) -> Refit:
    """For a function of the data, whose value `s` the host supplies if it cannot be traced."""
    if s is None:
        s = redraw_rows((plan.statistic, plan.data, plan.dependence), key)
    counts = plan.dependence.drawn_counts(partial(integers, key), len(plan.shares))
    status = first_status((jnp.isfinite(s).all(), Status.CONVERGED), otherwise=Status.NOT_FINITE)
    observed = plan.matching.observed._replace(s=s, status=status)
    return _matched(plan, key, start, caution, counts.astype(float_type()), observed)


def _in_loop(statistic: Untraced, s: Vector, dependence: Dependence, keys: Keys) -> Samples:
    draws = [partial(integers, key) for key in keys]
    return statistic.of_samples(s, dependence, draws).astype(float_type())


@compiled
def _slope_in_statistic(matching: Matching, free: Vector) -> Matrix:
    return jax.jacfwd(matching.bridge.residual, 1)(matching.embed(free), matching.observed.s)


def _jackknife_shares(statistic: BoundStatistic, matching: Matching, free: Vector) -> RowVectors:
    """A cluster's share is spread over its rows. All are NaN where there is no jackknife."""
    dependence = matching.observed.dependence
    rows = statistic.rows_to_resample()
    units = dependence.index if isinstance(dependence, RowClusters) else np.arange(rows)
    slope = concrete(_slope_in_statistic(matching, free))
    unknown = np.full((rows, len(slope)), np.nan, float_type())
    if units.max() >= _MOST_JACKKNIFED:
        return unknown
    try:
        without = statistic.in_python().jackknife(units)
    except (TypeError, ValueError, IndexError):
        # The statistic needs exactly the data's number of rows, as bootstrap samples have.
        return unknown
    shares = (without.mean(axis=0) - without) / np.bincount(units)[:, None]
    return (shares[units] @ slope.T).astype(float_type())


def _check_cases(call: Call, statistic: BoundStatistic, variance: str) -> None:
    if variance == "given":
        raise AutobiasError(
            "A variance given in cov= does not say which rows, if any, are independent "
            "observations, so there are no cases to resample. If they are, fit without cov=; or "
            "else give the fit simulate=, for a parametric bootstrap."
        )
    if variance == "simulated" and statistic.has_response and statistic.data[1] is not None:
        raise AutobiasError(
            "This fit's simulator may hold the covariates at their observed values, and "
            "resampling cases would vary them. Leave kind= out, for a parametric bootstrap."
        )
    bridge = call.argument("bridge")
    if isinstance(bridge, Validation) and bridge.weights is not None:
        check_whole(np.asarray(bridge.weights))


def refitting(surface: Surface, view: Target, call: Call) -> Refitting:
    """The bootstrap of cases, for the fit that this `call` made."""
    observed = surface.objective.matching.observed
    free = surface.theta
    equations = observed.equations
    dependence = observed.dependence
    statistic = None
    variance = "sandwich"
    if call.takes("statistic"):
        weights = call.argument("weights")
        simulates = call.argument("simulate") is not None
        data = read_dependence(call.data, weights, call.argument("clusters"), None)[0]
        given = call.argument("statistic")
        statistic = read_statistic(given, data, weights, call.argument("init"), simulates)
        variance = source_of(call.argument("cov"), statistic, simulates, dependence)
        _check_cases(call, statistic, variance)
    if equations is not None and dependence.is_independent:
        check_whole(equations.weights)
    matching, gain, shares = concrete(_linearised(surface, view))
    if shares is None:
        assert statistic is not None
        shares = _jackknife_shares(statistic, matching, free)
    plan = _Plan(matching, free, view, gain, shares, dependence.evenly_drawn(), variance)
    facts = _facts(call, plan)
    numbers = shares.size * len(free) * getattr(matching.bridge, "simulations", 1)
    spare = len(gain) - len(free)
    if equations is None:
        assert statistic is not None
        scheme = _of_function(plan, statistic, numbers, facts)
        return replace(scheme, surface=surface, spare=spare, tries=TIMID_TRIES)
    if statistic is None:
        warm_start = first_transform(call.argument("first_weight"), equations.size, len(free))
        plan = replace(plan, method=call.argument("method"), warm_start=warm_start)
    else:
        solve = jax.tree_util.Partial(statistic.function)
        plan = replace(plan, statistic=solve, box=statistic.unknowns.box)
    data = equations.data, equations.weights, dependence
    tries = () if statistic is None else TIMID_TRIES
    return Refitting(_refit_equations, plan, numbers, data, facts, None, surface, spare, tries)


def _of_function(
    plan: _Plan, statistic: BoundStatistic, numbers: int, facts: tuple[str, ...]
) -> Refitting:
    observed = plan.matching.observed
    # A frame may hold text, so a checkpoint knows the data by their numeric columns.
    data = statistic.series(observed.s), observed.dependence
    if (untraced := statistic.for_loop(observed.s, plan.dependence)) is None:
        plan = replace(plan, statistic=statistic.function, data=statistic.data)
        return Refitting(_refit_function, plan, numbers, data, facts)
    on_host = partial(_in_loop, untraced, observed.s, plan.dependence)
    return Refitting(_refit_function, plan, numbers, data, facts, on_host)


def _facts(call: Call, plan: _Plan) -> tuple[str, ...]:
    facts = [] if plan.dependence.is_independent else [plan.dependence.facts]
    if len(plan.gain) > len(plan.free):
        facts.append("The samples are recentred, so that every equation holds at the estimate.")
        if plan.variance == "bootstrap":
            facts.append("They keep the fit's weight matrix.")
    if isinstance(call.arguments.get("bridge"), Validation):
        facts.append("The validation data are resampled too.")
    if call.arguments.get("simulate") is not None:
        facts.append("Each sample has simulations of its own.")
    return tuple(facts)


# Data that the fit draws for itself.


@dataclass(frozen=True)
class _AtParameters:
    """A simulator as a study's source."""

    simulate: Callable[..., Any]
    theta: Tree

    def __call__(self, key: Key) -> Tree:
        return self.simulate(key, jax.tree.map(_as_traceable, self.theta))


def _as_traceable(leaf: Any) -> Any:
    return jnp.asarray(leaf) if eqx.is_array(leaf) else leaf


def _true_model(call: Call) -> Expected | None:
    """The bridge, if its model gives the distribution of the data's own responses."""
    bridge = call.arguments.get("bridge")
    bridge = Expected(bridge) if isinstance(bridge, Model) else bridge
    if type(bridge) is not Expected or not isinstance(bridge.model, Model):
        return None
    return bridge if bridge.z is None and bridge.weights is None else None


def default_source(call: Call, theta: Tree, x: Tree) -> tuple[Any, Tree] | None:
    """A study's source that draws at `theta`, if there is one, and its covariates."""
    if (simulate := call.arguments.get("simulate")) is not None:
        return _AtParameters(simulate, theta), x
    if (bridge := _true_model(call)) is None:
        return None
    return (bridge.model, theta), x if bridge.x is None else bridge.x


def with_rows(call: Call, rows: np.ndarray) -> Call:
    """With these `rows` of the true covariates, if those belong to the data's rows."""
    bridge = call.arguments.get("bridge")
    if type(bridge) is not Expected or bridge.z is not None or bridge.weights is not None:
        return call
    return call.with_arguments(bridge=replace(bridge, x=repeated_rows(bridge.x, rows)))


def check_no_validation(call: Call) -> None:
    if isinstance(call.arguments.get("bridge"), Validation):
        raise AutobiasError(
            "The standard errors count the variation of the validation data, which would stay the "
            "same in every replicate. Have a source draw both samples, and give a function that "
            "fits them: study(None, truth, source=draw, methods=[fit_both], ...)."
        )


def can_draw(call: Call) -> bool:
    return call.arguments.get("simulate") is not None or _true_model(call) is not None


def check_parametric(call: Call, dependence: Dependence) -> None:
    """Refuse a parametric bootstrap of a fit that cannot draw data like its own."""
    if not can_draw(call):
        raise AutobiasError(
            "A parametric bootstrap draws from simulate=, or from a true Model of the data's own "
            "rows, and this fit has neither. Leave kind= out, which resamples cases."
        )
    if not dependence.is_independent:
        raise AutobiasError(
            "A parametric bootstrap trusts the model for the dependence between rows, which "
            "clusters= and lags= say that it may lack. Leave kind= out, which resamples cases."
        )
