"""Priors fitted to an archive of past experiments."""
