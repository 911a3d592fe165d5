"""Likelihoods whose observed information stands in for the expected."""
