"""Priors on the effect: PyMC distributions, point masses and their mixtures."""
