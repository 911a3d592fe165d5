"""Indirect inference: adjust a naive statistic into a consistent estimator."""

from autobias.indirect.api import fit
from autobias.indirect.bridges import Implicit
from autobias.indirect.expected import Expected, Validation
from autobias.indirect.fits import Fit
from autobias.indirect.limits import limit
from autobias.indirect.moment_conditions import gmm
from autobias.indirect.one_step import OneStep
from autobias.indirect.selection import Selection, select
from autobias.indirect.statistics import Auxiliary, Means

__all__ = [
    "Auxiliary",
    "Expected",
    "Fit",
    "Implicit",
    "Means",
    "OneStep",
    "Selection",
    "Validation",
    "fit",
    "gmm",
    "limit",
    "select",
]
