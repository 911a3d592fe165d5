"""Estimators with settings, for `method=`, and the base classes for writing one's own."""

from autobias.estimation.estimators.base import AdjustedScore, Estimator
from autobias.estimation.estimators.bootstrap import Bootstrap
from autobias.estimation.estimators.empirical import Empirical, Unadjusted
from autobias.estimation.estimators.indirect import Indirect
from autobias.estimation.estimators.jackknife import Jackknife
from autobias.estimation.estimators.jeffreys import Jeffreys
from autobias.estimation.estimators.median import Mixed
from autobias.regression.logistic import DiaconisYlvisaker
from autobias.tensors.moments import mean_adjustment

__all__ = [
    "AdjustedScore",
    "Bootstrap",
    "DiaconisYlvisaker",
    "Empirical",
    "Estimator",
    "Indirect",
    "Jackknife",
    "Jeffreys",
    "Mixed",
    "Unadjusted",
    "mean_adjustment",
]
