"""What a fit with a robust covariance keeps of how that was made."""

from typing import Any, NamedTuple

import numpy as np

from autobias.core.errors import AutobiasError, Remark, unknown
from autobias.core.shapes import Matrix, Scalar
from autobias.estimation.bound import FittedModel
from autobias.estimation.kind import Feature
from autobias.estimation.sandwich import read_clusters
from autobias.inference.covariance import ROBUST_KINDS, count_clusters, robust_covariance
from autobias.inference.leverage import LeverageOne, leverage_one
from autobias.likelihood.labels import kept_copy


class Robust(NamedTuple):
    """A robust covariance.

    Attributes:
        clusters: As they were given.
        numbers: Each fitted row's cluster.
        units: How many clusters carry weight.
        model_cov: The covariance that it replaced, in the same working coordinates.
    """

    kind: str
    clusters: Any
    numbers: np.ndarray | None
    units: int | None
    model_cov: Matrix

    @property
    def source(self) -> str:
        """Where the standard errors come from."""
        name = f" of {self.clusters}" * isinstance(self.clusters, str)
        clusters = "" if self.units is None else f", {self.units:,} clusters{name}"
        return f"robust ({self.kind}{clusters})"

    def check_restrictions(self, df: int) -> None:
        if self.units is not None and df >= self.units:
            raise AutobiasError(
                f"{self.units:,} clusters can test at most {self.units - 1:,} restrictions at "
                f"once, and this hypothesis has {df:,}. Test fewer."
            )


def on_weights(weights: np.ndarray | None) -> tuple[str, ...]:
    """A sandwich without clusters takes each of a row's observations to be independent."""
    note = Remark(
        "Weights are frequencies, so this sandwich takes a row of weight 3 for three independent "
        "observations. If they come from a survey, give autobias.weights.sampling(w)."
    )
    return () if weights is None or np.isin(weights, (0, 1)).all() else (note,)


def check_few_parameters(fitted: FittedModel, what: str) -> None:
    """Refuse what needs far more rows than parameters, for a method that assumes otherwise."""
    if fitted.estimator._rescales_ratio:
        raise AutobiasError(
            f"{what} does not hold where the covariates are a fair share of the rows, as this "
            "fit's correction takes them to be. Use its own standard errors, or a parametric "
            "bootstrap."
        )


def make_robust(
    fitted: FittedModel, kind: Any, clusters: Any, df_resid: Scalar
) -> tuple[Robust, Matrix, LeverageOne | None]:
    """The description, the covariance in working coordinates, and what that misses."""
    if not isinstance(kind, str) or (kind := kind.upper()) not in ROBUST_KINDS:
        raise unknown("kind of robust covariance", kind, ROBUST_KINDS)
    fitted.require(Feature.INDEPENDENT_UNITS, "The sandwich")
    check_few_parameters(fitted, "A sandwich")
    groups = (
        fitted.likelihood.units if clusters is None else read_clusters(clusters, fitted, "clusters")
    )
    numbers = None if groups is None else groups.index
    count = None
    if groups is not None and (count := count_clusters(fitted, groups)) < 2:
        raise AutobiasError("All the weight is in one cluster. At least two are needed.")
    robust = Robust(kind, kept_copy(clusters), numbers, count, fitted.solution.cov)
    cov = robust_covariance(fitted, kind, groups, df_resid)
    return robust, cov, leverage_one(fitted, groups, cov)
