"""Bias reduction by indirect inference: solves θ = θ̂ − B(θ) by simulation."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.errors import check_count
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.problem import Problem, Solution, controls
from autobias.estimation.resampling import (
    count_refits,
    make_scheme,
    mean_estimate,
    refit,
    with_refits,
)
from autobias.estimation.scoring import Equations, find_root
from autobias.likelihood.setup import Setup
from autobias.numerics.linalg import invert


class Indirect(Refitting):
    """The θ under which the base estimator's mean is the observed estimate.

    The same random numbers serve every θ. With a discrete response the simulated mean is then a
    step function, so the equation is solved to a small part of its Monte Carlo error.

    Attributes:
        replicates: Simulated data sets at each θ.
        base: The estimator to correct.
    """

    name: ClassVar[str] = "indirect"
    label: ClassVar[str] = "indirect bias correction"
    needs_sampler: ClassVar[bool] = True

    replicates: int = eqx.field(static=True, default=999)
    _scheme: Any = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        check_count("replicates", self.replicates, 2)

    @property
    def fits(self) -> int:
        return 5 * self.replicates * self.base.fits

    def prepare(self, setup: Setup) -> Estimator:
        return replace(
            self, _scheme=make_scheme(setup, "parametric"), base=self.base.prepare(setup)
        )

    def correct(
        self, problem: Problem, y: Array, found: Solution, key: Array
    ) -> tuple[Solution, Array]:
        problem, y = self._scheme.written_out(problem, y)
        keys = jax.random.split(key, self.replicates)
        information = invert(found.cov).matrix
        noise = self.replicates**-0.5

        def evaluate(phi: Array) -> Equations:
            drawn, _ = self._scheme.draw(problem, y, phi, keys)
            refits = refit(self.base, problem, drawn, None, phi, keys)
            value = information @ (found.phi - mean_estimate(refits))
            at = Equations(
                None,
                value,
                jnp.zeros_like(phi),
                information,
                invert(information),
                jnp.asarray(noise / 10),
            )
            return at._replace(extra=count_refits(refits.status))

        settings = controls(0.01 * noise, 60)
        blank = count_refits(jnp.zeros(1, jnp.int32))
        root = find_root(evaluate, problem.likelihood.advance, found.phi, settings, False, blank)
        found = with_refits(found, root.equations.extra, 0.5)
        return found.unless(root.status != Status.CONVERGED, Status.NOT_CONVERGED), root.phi
