"""Pictures of fits and studies. Each function takes `ax=` and returns the matplotlib axes."""

from autobias.plot.curves import bridge, profile, quantity, region, survival
from autobias.plot.forest import intervals
from autobias.plot.replicates import bias, coverage, distribution, qq, zipper

__all__ = [
    "bias",
    "bridge",
    "coverage",
    "distribution",
    "intervals",
    "profile",
    "qq",
    "quantity",
    "region",
    "survival",
    "zipper",
]
