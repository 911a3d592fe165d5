"""`indirect.fit`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError, ExpectationError, check_count
from autobias.core.status import Status, first_status
from autobias.equations.estimates import concrete
from autobias.indirect.bridges import Bridge, read_stated
from autobias.indirect.expected import Averaged, ByRule, Expected, read_expected
from autobias.indirect.finishing import check_count_of_statistics, finish, read_free
from autobias.indirect.fits import Description, Fit
from autobias.indirect.matching import Distance, Match, Problem, match, nearby
from autobias.indirect.simulated import read_simulator
from autobias.indirect.statistics import read_statistic
from autobias.indirect.variances import LABELS, observe, row_count, source_of
from autobias.likelihood.model import Model
from autobias.tracing.compiling import compiled

INEXACT = (
    "The expectation of the naive estimating function could not be made exact. It may have a step "
    "in y or no finite mean, or the true model may be far from the data. Give simulate= instead."
)


def choose_bridge(bridge: Any, simulate: Any) -> Any:
    """The bridge as given, with a bare model wrapped; None for a simulator."""
    if (bridge is None) == (simulate is None):
        raise AutobiasError(
            "Give either bridge=, for the statistic's limit at each theta, or simulate=, to draw "
            "data at each theta; one and not both."
        )
    return Expected(bridge) if isinstance(bridge, Model) else bridge


@compiled
def is_exact(bridge: Averaged, theta: Any, s: Any, transform: Any) -> Any:
    """Whether a bridge's rule can be trusted at `theta`."""
    return bridge.is_exact(theta, s, transform)


def _search(problem: Problem, start: Any) -> Match:
    """Bold steps first. They can leap over a pole of the bridge, so on failure try timid ones.

    The last try sets out a little way off, in case the bridge is flat just at the start.
    """
    found = concrete(match(problem, start, 0.0))
    if is_traced(found) or found.status == Status.CONVERGED:
        return found
    for origin, caution in (start, 1.0), (start, 1e2), (start, 1e5), (nearby(problem, start), 1.0):
        other = concrete(match(problem, origin, caution))
        if other.status == Status.CONVERGED:
            return other
    return found


def _match_exactly(
    problem: Problem, start: Any, derive: Callable[[Any], Averaged]
) -> tuple[Problem, Match]:
    """Match, and where the rule chosen at the start fails at the end, choose again from there."""
    for attempt in range(4):
        found, bridge = _search(problem, start), problem.bridge
        if not isinstance(bridge, Averaged) or not isinstance(bridge.expect, ByRule):
            return problem, found
        theta = problem.embed(found.theta)
        exact = is_exact(bridge, theta, problem.observed.s, found.transform)
        if is_traced(exact):
            status = first_status((~exact, Status.INEXACT), otherwise=found.status)
            return problem, found._replace(status=status)
        if exact or found.status == Status.NOT_FINITE:
            return problem, found
        # A search that ran away says nothing about where the rule is needed.
        start = found.theta if found.status == Status.CONVERGED else start
        fresh: Any = derive(problem.embed(start))
        for _ in range(attempt + (found.status != Status.CONVERGED)):
            fresh = fresh.refined() or fresh
        problem = replace(problem, bridge=fresh)
    if found.status == Status.CONVERGED:
        raise ExpectationError(INEXACT)
    return problem, found


def fit(
    statistic: Any,
    data: Any,
    *,
    init: Any,
    bridge: Any = None,
    simulate: Callable[..., Any] | None = None,
    cov: Any = None,
    key: Any = 0,
    weights: Any = None,
    fixed: Mapping[Any, Any] | None = None,
    constraints: Any = None,
    simulations: int = 100,
    replicates: int = 999,
) -> Fit:
    """The parameters at which the statistic's limit comes nearest to its observed value.

    Inside `jit` or `vmap`, trouble is reported only through `status`.

    Args:
        statistic: `statistic(data)`; `Means`; `Auxiliary`; or a naive `Model` whose parameters
            are shaped like `init`.
        data: What the statistic takes. For a `Model`, `y` or the pair `(y, x)`.
        init: Starting values for the true parameters, in any pytree.
        bridge: `bridge(theta)`, the statistic's limit; `Implicit`; the true `Model`; `Expected`;
            or `Validation`.
        simulate: In place of a bridge, `simulate(key, theta)` draws one data set like `data`.
            For a `Model` with data `(y, x)` it may draw `y` alone.
        cov: The statistic's variance: a matrix, a function of the data that gives one,
            "sandwich", "bootstrap" or "simulated". The default is "simulated" with a simulator,
            else "sandwich" where there is one, else "bootstrap".
        key: An int or JAX key, for simulation and the bootstrap.
        weights: How often each row occurs.
        fixed: Parameters to hold at known values, as `{name: value}`.
        constraints: Bounds on the parameters, as for `Model`.
        simulations: Data sets in a simulated bridge. They inflate variances by 1 + 1/simulations.
        replicates: Data sets for a bootstrap or simulated variance.

    Raises:
        AutobiasError: For bad input, fewer statistics than parameters, a rank-deficient bridge, a
            singular weight matrix, or a statistic outside the bridge's range.
    """
    bridge = choose_bridge(bridge, simulate)
    simulations = check_count("simulations", simulations)
    true = getattr(bridge, "model", None)
    constraints = getattr(true, "constraints", None) if constraints is None else constraints
    parameters = read_free(init, fixed, constraints, getattr(true, "names", None))
    layout, start, embed, box, _ = parameters
    bound = read_statistic(statistic, data, weights, init, simulate is not None)
    replicates = check_count("replicates", replicates, bound.layout.size + 2)
    source = source_of(cov, bound, simulate is not None)
    observed, notes = observe(bound, source, cov, data, key, replicates)

    def derive(theta: Any) -> Averaged:
        sandwich = source == "sandwich"
        return read_expected(bridge, bound.equations, theta, layout, observed.s, sandwich)

    built: Bridge
    if simulate is not None:
        built = read_simulator(simulate, layout, bound, key, simulations, replicates)
    elif isinstance(bridge, Expected):
        built = derive(embed(start))
    else:
        built = read_stated(bridge, layout, bound.layout)
    problem = Problem(built, observed, embed, box)
    check_count_of_statistics(problem, parameters, bound.layout.size)
    problem, found = _match_exactly(problem, start, derive)
    facts = f"Bridge: {built.label}. Variance of the statistic: {LABELS[source]}."
    about = Description(
        "Indirect inference", facts, bound.layout.names, bound.layout, row_count(bound.data)
    )
    return finish(Distance(problem, found.transform, found.probes), found, parameters, about, notes)
