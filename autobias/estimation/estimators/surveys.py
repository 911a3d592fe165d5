"""The estimators that stand for `method=` under sampling weights.

A weighted score is then no likelihood's: its variance has the weights' squares, where its slope has
the weights. So errors need the sandwich (Binder, 1983), and the bias the data's own derivatives.
An adjustment from the model's cumulants would instead change with the weights' scale, and swamp any
stratum whose weights are small.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.bootstrap import Bootstrap
from autobias.estimation.estimators.correction import Correction
from autobias.estimation.estimators.empirical import Empirical, Unadjusted
from autobias.estimation.estimators.jackknife import Jackknife
from autobias.estimation.estimators.mean import Mean
from autobias.estimation.estimators.ml import ML
from autobias.estimation.kind import Feature

COUNTERPARTS = {ML: Unadjusted(), Mean: Empirical(), Correction: Empirical(one_step=True)}


def _with_units(estimator: Any, units: Any) -> Estimator:
    """With these labels of the sampled units, unless it has its own."""
    estimator = COUNTERPARTS.get(type(estimator), estimator)
    if isinstance(estimator, Unadjusted):
        return estimator if estimator.clusters is not None else replace(estimator, clusters=units)
    if isinstance(estimator, Jackknife):
        groups = units if estimator.groups is None else estimator.groups
        base = _with_units(estimator.base, groups if estimator.are_clusters else units)
        return replace(estimator, groups=groups, base=base)
    if isinstance(estimator, Bootstrap) and estimator.kind == "case":
        units = units if estimator.clusters is None else estimator.clusters
        return replace(estimator, clusters=units, base=_with_units(estimator.base, units))
    raise AutobiasError(
        f"method={estimator.name!r} rests on the model's distribution, which a sample with "
        'sampling weights does not have. Use "mean", "ml", "jackknife" or Bootstrap(kind="case").'
    )


def for_sampling(estimator: Estimator, bound: BoundModel) -> Estimator:
    """The counterpart of `estimator` that takes each row, or matched set, for one sampled unit."""
    groups = bound.kind.inseparable(bound)
    is_clustered = getattr(estimator, "clusters", None) is not None
    if not (is_clustered or getattr(estimator, "are_clusters", False)):
        bound.kind.check_independent(bound)
    estimator = _with_units(estimator, np.arange(bound.data.n) if groups is None else groups.index)
    if isinstance(estimator, Empirical) and not bound.has(Feature.EMPIRICAL_ADJUSTMENT):
        raise AutobiasError(
            "Under sampling weights the bias must be found from the data's own derivatives, which "
            'this model does not allow, as with absorbed effects. Use method="ml": with those, '
            "its slopes are consistent for a normal or Poisson response. For a binary one, use "
            "ConditionalLogit."
        )
    return estimator
