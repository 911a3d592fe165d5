"""The families that `autobias.regress` takes."""

from autobias.regression.families.binomial import BetaBinomial, Binomial
from autobias.regression.families.categorical import AdjacentCategory, Cumulative, Multinomial
from autobias.regression.families.censored import LogNormal, Tobit, Weibull
from autobias.regression.families.continuous import (
    Beta,
    Gamma,
    Gaussian,
    InverseGaussian,
    MetaAnalysis,
)
from autobias.regression.families.counts import (
    Hurdle,
    NegativeBinomial,
    Poisson,
    ZeroInflated,
    ZeroTruncated,
)
from autobias.regression.families.custom import Custom
from autobias.regression.families.partial import ConditionalLogit, Cox

__all__ = [
    "AdjacentCategory",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "ConditionalLogit",
    "Cox",
    "Cumulative",
    "Custom",
    "Gamma",
    "Gaussian",
    "Hurdle",
    "InverseGaussian",
    "LogNormal",
    "MetaAnalysis",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Tobit",
    "Weibull",
    "ZeroInflated",
    "ZeroTruncated",
]
