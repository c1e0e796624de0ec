"""Regret as a mean over drawn datasets, which is what `run` reports."""
