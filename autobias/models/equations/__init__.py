"""Estimating functions in place of a log-likelihood."""
