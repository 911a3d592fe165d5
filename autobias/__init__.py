"""Bias-reduced estimation, bootstraps and coverage studies from a log-likelihood alone."""

import importlib
import os
from typing import Any

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from autobias import estimators, support, weights
from autobias import models as _models  # noqa: F401  Registers the kinds of model.
from autobias.api.compare import compare
from autobias.api.fit import bootstrap, fit
from autobias.api.grid import study_grid
from autobias.api.quantity import bias_split, quantity
from autobias.api.study import simulate, study
from autobias.api.tensors import bias, covariance, cumulants, fisher, score
from autobias.core.errors import AutobiasError, AutobiasWarning
from autobias.core.status import Status
from autobias.likelihood.model import EstimatingFunction, Exact, Model, MonteCarlo
from autobias.loading import load
from autobias.results.fit import Fit
from autobias.results.study import Study
from autobias.simulation.functions import Estimate

__version__ = "0.2.0"

__all__ = [
    "AutobiasError",
    "AutobiasWarning",
    "Estimate",
    "EstimatingFunction",
    "Exact",
    "Fit",
    "Model",
    "MonteCarlo",
    "Status",
    "Study",
    "bias",
    "bias_split",
    "bootstrap",
    "compare",
    "covariance",
    "cumulants",
    "datasets",
    "el",
    "estimators",
    "families",
    "fisher",
    "fit",
    "indirect",
    "load",
    "plot",
    "quantity",
    "regress",
    "scan",
    "score",
    "simulate",
    "study",
    "study_grid",
    "support",
    "weights",
]


# Loaded on first use, so that a first fit does not wait for pandas and the like.
_LAZY = {
    "datasets": "autobias.datasets",
    "el": "autobias.el",
    "families": "autobias.families",
    "indirect": "autobias.indirect",
    "plot": "autobias.plot",
    "regress": "autobias.regression.regress:regress",
    "scan": "autobias.scanning.scan:scan",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'autobias' has no attribute {name!r}")
    module, _, attribute = _LAZY[name].partition(":")
    loaded = importlib.import_module(module)
    return getattr(loaded, attribute) if attribute else loaded


def __dir__() -> list[str]:
    return __all__
