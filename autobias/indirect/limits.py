"""What a naive analysis converges to."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import by_precision, is_traced
from autobias.core.errors import AutobiasError, ExpectationError, check_count
from autobias.core.random import as_key
from autobias.core.status import Status
from autobias.equations.estimates import concrete
from autobias.equations.reading import read_rows
from autobias.indirect.api import INEXACT, choose_bridge, is_exact
from autobias.indirect.bridges import Bridge, read_stated
from autobias.indirect.expected import Averaged, ByRule, Expected, read_expected
from autobias.indirect.matching import Match, Problem, match
from autobias.indirect.simulated import SIMULATOR_CALL, read_simulator
from autobias.indirect.statistics import Statistic, read_statistic
from autobias.indirect.variances import Observed
from autobias.inference.targets import selection
from autobias.likelihood.calling import explain_trace_failure
from autobias.likelihood.parameters import flatten


class _Reversed(Bridge):
    """A bridge as equations in s at given θ, in units that a small relative change in s makes."""

    bridge: Bridge

    def residual(self, unknown: Array, given: Array, /) -> Array:
        return self.bridge.residual(given, unknown)

    def variance(self, s: Array, observed: Observed) -> Array:
        slopes = jax.jacfwd(self.residual)(s, observed.s) * (1 + jnp.abs(s))
        return jnp.diag(by_precision(1e-8, 1e-4) * jnp.sum(slopes**2, axis=1))


def _solve(bridge: Bridge, theta: Any, statistic: Statistic) -> Match:
    everything = selection(statistic.layout, slice(None))
    problem = Problem(_Reversed(bridge), Observed(theta, None, None, 0), everything, statistic.box)
    found = concrete(match(problem, statistic.start))
    if not isinstance(bridge, Averaged) or not isinstance(bridge.expect, ByRule):
        return found
    exact = is_exact(bridge, theta, found.theta, found.transform)
    if is_traced(exact):
        return found._replace(status=jnp.where(exact, found.status, int(Status.INEXACT)))
    if exact or found.status != Status.CONVERGED:
        return found
    if (refined := bridge.refined()) is None:
        raise ExpectationError(INEXACT)
    return _solve(refined, theta, statistic)


def _example_data(bridge: Expected) -> Any:
    """Data of the right form, whose responses differ so that linearity can be checked."""
    z = bridge.x if bridge.z is None else bridge.z
    if z is None:
        return np.arange(2.0)
    return np.arange(read_rows(z, None).n) % 2.0, z


def limit(
    statistic: Any,
    theta: Any,
    *,
    bridge: Any = None,
    simulate: Callable[..., Any] | None = None,
    init: Any = None,
    key: Any = 0,
    simulations: int = 1000,
) -> Any:
    """The statistic's limit s(θ), shaped like the statistic. It may have fewer entries than θ.

    Args:
        statistic: As for `fit`. An explicit or `Implicit` bridge does not need it: give None.
        theta: The true parameters.
        bridge: As for `fit`. With no data at hand, `Expected` must hold any covariates; the
            naive analysis sees `z`, or `x` if there is no `z`.
        simulate: As for `fit`. The result is then a mean over simulated data sets.
        init: Starting values for the statistic, for an `Implicit` bridge or a bare naive `Model`.
            The default is `theta`.
        key: An int or JAX key, for simulation.
        simulations: The number of simulated data sets.
    """
    bridge, init = choose_bridge(bridge, simulate), theta if init is None else init
    flat, layout = flatten(theta, "theta")
    built: Bridge
    if simulate is not None:
        key = as_key(key)
        try:
            example = simulate(key, layout.unflatten(jnp.asarray(flat)))
        except Exception as error:
            raise explain_trace_failure(error, "simulate", SIMULATOR_CALL) from error
        bound = read_statistic(statistic, example, None, init, True)
        count = check_count("simulations", simulations)
        built = read_simulator(simulate, layout, bound, key, count, count)
    elif isinstance(bridge, Expected):
        bound = read_statistic(statistic, _example_data(bridge), None, init, True)
        bridge = replace(bridge, z=bridge.x if bridge.z is None else bridge.z)
        built = read_expected(bridge, bound.equations, flat, layout, bound.start, False)
    elif callable(bridge):
        return bridge(layout.unflatten(jnp.asarray(flat)))
    else:
        start, shape = flatten(init, "init")
        bound, built = Statistic(shape, start, None), read_stated(bridge, layout, shape)
    found = _solve(built, flat, bound)
    if is_traced(found):
        return bound.layout.unflatten(jnp.where(found.status == 0, found.theta, jnp.nan))
    if found.status != Status.CONVERGED:
        raise AutobiasError(
            "The bridge could not be solved for the statistic at this theta. Try other starting "
            "values for the statistic, and check that theta is valid and the limit finite."
        )
    return bound.layout.unflatten(found.theta)
