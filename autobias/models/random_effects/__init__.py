"""Clusters whose rows share normal random effects."""
