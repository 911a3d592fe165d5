"""Cheaper routes to a rule's expectations, for long runs of data sets near known parameters."""
