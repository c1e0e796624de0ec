"""Weighted datasets with their likelihoods of the effect, so that any prior is a reweighting."""
