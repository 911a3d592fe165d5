"""Pictures of fits and studies. Each function takes `ax=` and returns the matplotlib axes."""

from autobias.plot.curves import bridge, profile, quantity, region
from autobias.plot.forest import intervals
from autobias.plot.grids import bias, coverage
from autobias.plot.quantiles import qq
from autobias.plot.replicates import distribution, zipper
from autobias.plot.steps import survival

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
