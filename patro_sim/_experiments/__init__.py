"""Experiments as PyMC models, one a file, and the datasets drawn from them."""
