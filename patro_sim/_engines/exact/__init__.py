"""Engines for an experiment whose likelihood of the effect is known in closed form."""
