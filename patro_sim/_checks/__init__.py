"""Checks of posteriors and of scores, each reduced to a status."""
