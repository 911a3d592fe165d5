"""The kinds of weights, for `weights=`."""

from autobias.likelihood.weights import frequency, precision, sampling

__all__ = ["frequency", "precision", "sampling"]
