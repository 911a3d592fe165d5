"""Expectations for clusters whose rows share random effects."""
