"""Empirical likelihood: tests, intervals and regions from estimating functions alone."""

from autobias.el.api import fit, test
from autobias.el.corrections import Adjusted, Balanced, Penalised
from autobias.el.fits import Fit
from autobias.el.quantiles import QuantileFit, quantile
from autobias.el.ready_made import correlation, mean, probability, regression, variance, volatility
from autobias.el.survival import survival
from autobias.results.hypothesis import HypothesisTest as Test

__all__ = [
    "Adjusted",
    "Balanced",
    "Fit",
    "Penalised",
    "QuantileFit",
    "Test",
    "correlation",
    "fit",
    "mean",
    "probability",
    "quantile",
    "regression",
    "survival",
    "test",
    "variance",
    "volatility",
]
