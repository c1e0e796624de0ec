"""Regret as an integral over all datasets, which is what `solve` reports."""
