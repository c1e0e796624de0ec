"""Regret: of a decision on one dataset, and summed over weighted datasets."""
