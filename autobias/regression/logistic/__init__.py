"""Estimators that serve logistic regression alone."""

from autobias.estimation.estimators.registry import register
from autobias.regression.logistic.calibrated import FLAC, FLIC
from autobias.regression.logistic.diaconis_ylvisaker import DiaconisYlvisaker

__all__ = ["DiaconisYlvisaker"]

register(FLIC, FLAC, DiaconisYlvisaker)
