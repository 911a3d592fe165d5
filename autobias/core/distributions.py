"""The few reference distributions that intervals and tests need."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np


def normal_quantile(probability: Any) -> Any:
    """Φ⁻¹, with ±∞ at 0 and 1."""

    def one(p: float) -> float:
        return NormalDist().inv_cdf(p) if 0 < p < 1 else (p - 0.5) * math.inf

    with np.errstate(invalid="ignore"):
        return np.vectorize(one, otypes=[float])(probability)[()]


def normal_cdf(z: Any) -> Any:
    """Φ."""
    return np.vectorize(math.erfc, otypes=[float])(-np.asarray(z) / math.sqrt(2))[()] / 2


def chi_square_tail(statistic: Any, df: float) -> Any:
    """P(χ²_df > statistic)."""
    from scipy.special import chdtrc  # Slow to import, and a first fit does not need it.

    return chdtrc(df, statistic)
