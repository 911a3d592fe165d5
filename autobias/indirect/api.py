"""`indirect.fit`."""

from collections.abc import Callable, Mapping
from typing import Any

from autobias.core.errors import AutobiasError, check_count
from autobias.core.shapes import Theta
from autobias.indirect.bridges import Bridge, read_stated
from autobias.indirect.expected import Expected, read_expected
from autobias.indirect.fits import Description, Fit, check_count_of_statistics, finish
from autobias.indirect.matching import Distance, Matching, match_exactly
from autobias.indirect.simulated import read_simulator
from autobias.indirect.statistics import FROM_ROWS, LABELS, observe, read_statistic, source_of
from autobias.inference.surfaces import embedding
from autobias.likelihood.dependence import read_dependence
from autobias.likelihood.model import Model
from autobias.likelihood.unknowns import read_unknowns
from autobias.results.repeatable import remembered


def choose_bridge(bridge: Any, simulate: Any) -> Any:
    """The bridge as given, with a bare model wrapped; None for a simulator."""
    if (bridge is None) == (simulate is None):
        raise AutobiasError(
            "Give either bridge=, for the statistic's limit at each theta, or simulate=, to draw "
            "data at each theta; one and not both."
        )
    return Expected(bridge) if isinstance(bridge, Model) else bridge


@remembered("indirect.fit", "data")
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
    clusters: Any = None,
    lags: int | str | None = None,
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
            "sandwich", "bootstrap" or "simulated". The default is "simulated" with a simulator
            and no `clusters` or `lags`, else "sandwich" where there is one, else "bootstrap".
        key: An int or JAX key, for simulation and the bootstrap.
        weights: How often each row occurs.
        clusters: A label for each row, or the name of a column of them. The sandwich sums each
            cluster, and the bootstrap draws whole ones.
        lags: For a time series in order, how many rows apart dependence is allowed for, or "auto".
            The sandwich is then Newey and West's, and the bootstrap draws blocks of `lags` + 1.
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
    unknowns = read_unknowns(init, "init", getattr(bridge, "model", None), constraints, fixed)
    layout = unknowns.layout
    start = unknowns.start
    embed = embedding(unknowns)
    data, dependence = read_dependence(data, weights, clusters, lags)
    bound = read_statistic(statistic, data, weights, init, simulate is not None)
    shape = bound.unknowns.layout
    replicates = check_count("replicates", replicates, shape.size + 2)
    source = source_of(cov, bound, simulate is not None, dependence)
    observed, notes = observe(bound, dependence, source, cov, data, key, replicates)

    def derive(theta: Theta) -> Bridge:
        sandwich = source == "sandwich"
        return read_expected(bridge, bound.equations, theta, layout, observed.s, sandwich)

    built: Bridge
    if simulate is not None:
        built = read_simulator(simulate, layout, bound, key, simulations, replicates)
    elif isinstance(bridge, Expected):
        built = derive(embed(start))
    else:
        built = read_stated(bridge, layout, shape)
    matching = Matching(built, observed, embed, unknowns.box)
    check_count_of_statistics(matching, unknowns, shape.size)
    matching, _, found, _ = match_exactly(matching, start, derive)
    facts = f"Bridge: {built.label}. Variance of the statistic: {LABELS[source]}."
    about = Description(
        "Indirect inference", facts, shape.names, shape, bound.rows, source in FROM_ROWS
    )
    return finish(Distance(matching, found.transform, found.probes), found, unknowns, about, notes)
