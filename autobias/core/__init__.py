"""Errors, statuses, array helpers and random streams."""
