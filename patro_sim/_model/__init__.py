"""Priors and the experiment as PyMC models, and datasets drawn from them."""
