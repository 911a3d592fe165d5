"""What a naive analysis converges to."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import by_precision, is_traced
from autobias.core.errors import AutobiasError, check_count
from autobias.core.random import as_key
from autobias.core.shapes import Flag, Matrix, Theta, Tree, Vector
from autobias.core.status import Status
from autobias.indirect.api import choose_bridge
from autobias.indirect.bridges import Bridge, read_stated
from autobias.indirect.expected import Expected, read_expected
from autobias.indirect.matching import CheckedMatch, Match, Matching, checked, match
from autobias.indirect.simulated import SIMULATOR_CALL, read_simulator
from autobias.indirect.statistics import BoundStatistic, Intermediate, read_statistic
from autobias.inference.surfaces import embedding
from autobias.likelihood.calling import explaining_failure
from autobias.likelihood.equations import read_rows
from autobias.likelihood.parameters import flatten
from autobias.likelihood.unknowns import Unknowns, read_unknowns
from autobias.numerics.retry import Remedy, retry
from autobias.results.estimates import concrete

# The square of the relative change in s that is one unit of the reversed bridge, by precision.
_UNIT = 1e-8, 1e-4


class _Reversed(Bridge):
    """A bridge as equations in s at given θ, in units that a small relative change in s makes."""

    bridge: Bridge

    def residual(self, unknown: Vector, given: Theta, /) -> Vector:
        return self.bridge.residual(given, unknown)

    def variance(self, s: Vector, observed: Intermediate) -> Matrix:
        slopes = jax.jacfwd(self.residual)(s, observed.s) * (1 + jnp.abs(s))
        return jnp.diag(by_precision(*_UNIT) * jnp.sum(slopes**2, axis=1))

    def is_exact(self, unknown: Vector, given: Theta, transform: Matrix, /) -> Flag:
        return self.bridge.is_exact(given, unknown, transform)


def solve_bridge(bridge: Bridge, theta: Theta, statistic: Unknowns) -> Match:
    """The statistic's limit at `theta`, by finer rules until one can be trusted."""
    given = Intermediate(theta, None, None, Status.CONVERGED.value)
    start = statistic.start

    def solve(bridge: Bridge, *_: Any) -> CheckedMatch:
        matching = Matching(_Reversed(bridge), given, embedding(statistic), statistic.box)
        return checked(matching, start, concrete(match(matching, start)))

    def needed(last: CheckedMatch) -> Flag:
        return last.inexact and last.found.converged

    remedies = (Remedy(needed, partial(solve, finer)) for finer in bridge.refinements())
    return retry(solve(bridge), remedies).accepted().found


def _example_data(bridge: Expected) -> Tree:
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
    bridge = choose_bridge(bridge, simulate)
    init = theta if init is None else init
    flat, layout = flatten(theta, "theta")
    built: Bridge
    if simulate is not None:
        key = as_key(key)
        with explaining_failure("simulate", SIMULATOR_CALL):
            example = simulate(key, layout.unflatten(jnp.asarray(flat)))
        bound = read_statistic(statistic, example, None, init, True)
        count = check_count("simulations", simulations)
        built = read_simulator(simulate, layout, bound, key, count, count)
    elif isinstance(bridge, Expected):
        bound = read_statistic(statistic, _example_data(bridge), None, init, True)
        bridge = replace(bridge, z=bridge.x if bridge.z is None else bridge.z)
        built = read_expected(bridge, bound.equations, flat, layout, bound.unknowns.start, False)
    elif callable(bridge):
        return bridge(layout.unflatten(jnp.asarray(flat)))
    else:
        bound = BoundStatistic(read_unknowns(init, "init"), None)
        built = read_stated(bridge, layout, bound.unknowns.layout)
    found = solve_bridge(built, flat, bound.unknowns)
    shaped = bound.unknowns.layout.unflatten
    if is_traced(found):
        return shaped(jnp.where(found.converged, found.theta, jnp.nan))
    if not found.converged:
        raise AutobiasError(
            "The bridge could not be solved for the statistic at this theta. Try other starting "
            "values for the statistic, and check that theta is valid and the limit finite."
        )
    return shaped(found.theta)
