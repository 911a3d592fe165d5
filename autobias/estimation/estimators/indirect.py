"""Bias reduction by indirect inference: solves θ = θ̂ − B(θ) by simulation."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx

from autobias.core import random
from autobias.core.arrays import filled
from autobias.core.errors import check_count
from autobias.core.shapes import Key, Responses, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator, within_bounds
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.kind import Feature
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import (
    count_refits,
    make_scheme,
    mean_where,
    refit_sample,
    resampled,
    with_refits,
)
from autobias.estimation.scoring import Equations, find_root
from autobias.estimation.solution import Resamples, Solution, controls
from autobias.numerics.linalg import invert, times

# The simulated mean's steps are about this many times smaller than its Monte Carlo error.
_FINER_THAN_NOISE = 10
# The equation is solved to this share of that error.
_OF_NOISE = 0.01
_MOST_STEPS = 60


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

    def prepare(self, setup: BoundModel) -> Estimator:
        setup.require(Feature.REFITTING, f"method={self.name!r}")
        return replace(
            self, _scheme=make_scheme(setup, "parametric"), base=self.base.prepare(setup)
        )

    def correct(
        self, problem: Problem, y: Responses, found: Solution, key: Key
    ) -> tuple[Solution, Vector]:
        noise = self.replicates**-0.5
        refit = partial(refit_sample, self.base)

        def evaluate(data: tuple, phi: Vector) -> Equations:
            bound, y, observed, information, key = data
            refits = resampled(
                refit, self._scheme, bound, y, phi, random.split(key, self.replicates)
            )
            value = times(
                information, observed - mean_where(refits.phi, refits.as_refit == Status.CONVERGED)
            )
            error = filled(phi, noise / _FINER_THAN_NOISE)
            counts = count_refits(refits.as_refit)
            return Equations(
                None, value, 0 * phi, information, invert(information), error, 0 * error, counts
            )

        data = *self._scheme.written_out(problem, y), found.phi, invert(found.cov).matrix, key
        settings = controls(_OF_NOISE * noise, _MOST_STEPS)
        blank = Resamples(*[filled(found.phi, 0)] * 4)
        root = find_root(evaluate, within_bounds, found.phi, settings, data, False, blank)
        found = with_refits(found, root.equations.extra, 0.5)
        return found.unless(root.status != Status.CONVERGED, Status.NOT_CONVERGED), root.phi
