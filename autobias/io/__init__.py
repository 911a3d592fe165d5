"""Saved results and checkpoints: every file of results that the package reads or writes."""
