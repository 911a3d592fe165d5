"""Bias correction by the bootstrap, the double bootstrap and the fast double bootstrap."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import equinox as eqx

from autobias.core import random
from autobias.core.arrays import select
from autobias.core.errors import check_count
from autobias.core.shapes import Array, Key, Responses, Tree, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.kind import Feature
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import (
    ResidualMaps,
    Scheme,
    count_refits,
    make_scheme,
    mean_where,
    refit_sample,
    resampled,
    with_refits,
)
from autobias.estimation.solution import Solution
from autobias.numerics.blocks import add

# With fewer of its samples than this share, a mean of refits says little of the bias.
_LEAST_CONVERGED = 0.5


class Bootstrap(Refitting):
    """Subtracts the bootstrap's estimate of the bias.

    Samples without a finite estimate are counted and left out; half must remain.

    Attributes:
        replicates: The number of bootstrap samples.
        kind: "parametric", "case" or "residual", as in `autobias.bootstrap`.
        inner: Samples drawn again from each sample, to correct the correction. 1 gives the fast
            double bootstrap, and more the double bootstrap.
        residual: For "residual", as in `autobias.bootstrap`.
        clusters: For "case", a label for each row; whole clusters are resampled.
        base: The estimator to correct.
    """

    name: ClassVar[str] = "bootstrap"
    label: ClassVar[str] = "bootstrap bias correction"

    replicates: int = eqx.field(static=True, default=999)
    kind: str = eqx.field(static=True, default="parametric")
    inner: int = eqx.field(static=True, default=0)
    residual: ResidualMaps | None = None
    clusters: Tree = None
    _scheme: Scheme | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        check_count("replicates", self.replicates, 2)
        check_count("inner", self.inner, 0)

    @property
    def needs_sampler(self) -> bool:  # type: ignore[override]
        return self.base.needs_sampler or (self._scheme is not None and self._scheme.needs_sampler)

    @property
    def fits(self) -> int:
        return self.replicates * (1 + self.inner) * self.base.fits

    @property
    def _given_clusters(self) -> Tree:
        return getattr(self._scheme, "labelled", self.clusters)

    def prepare(self, setup: BoundModel) -> Estimator:
        if self.kind == "case":
            setup.require(Feature.REFITTING, 'A bootstrap correction with kind="case"')
        scheme = self._scheme or make_scheme(setup, self.kind, self.residual, self.clusters)
        return replace(
            self, residual=None, clusters=None, _scheme=scheme, base=self.base.prepare(setup)
        )

    def correct(
        self, problem: Problem, y: Responses, found: Solution, key: Key
    ) -> tuple[Solution, Vector]:
        """With b the mean shift from an estimate to its samples' refits, subtract b; or 2b less
        the mean of the samples' own b, which takes out the bias of b itself.
        """
        scheme = self._scheme
        assert scheme is not None
        refit = partial(refit_sample, self.base)

        def twice(bound: Problem, phi: Vector, y: Responses, weights: Array, key: Key) -> tuple:
            """A sample's refit, and the shifts from it to its own samples' refits."""
            first = refit(bound, phi, y, weights, key)
            if not self.inner:
                return first.phi, first.as_refit, None
            centre = select(first.converged, first.phi, phi)
            keys = random.split(key, self.inner)
            second = resampled(
                refit, scheme, bound.reweighted(weights), y, centre, keys, 1, self.base
            )
            return first.phi, first.as_refit, (second.phi - centre[..., None, :], second.as_refit)

        problem, y = scheme.written_out(problem, y)
        keys = random.split(key, self.replicates)
        lanes = found.phi.shape[:-1]
        fits = (1 + self.inner) * self.base.fits
        phi, status, second = resampled(twice, scheme, problem, y, found.phi, keys, fits, self.base)
        converged = status == Status.CONVERGED
        bias = mean_where(phi, converged) - found.phi
        counts = count_refits(status)
        if second is not None:
            shifts = second[0].reshape(*lanes, -1, phi.shape[-1])
            status = second[1].reshape(*lanes, -1)
            counted = converged.repeat(self.inner, axis=-1)
            bias = 2 * bias - mean_where(shifts, counted & (status == Status.CONVERGED))
            counts = add(counts, count_refits(status, counted))
        return with_refits(found, counts, _LEAST_CONVERGED), found.phi - bias
