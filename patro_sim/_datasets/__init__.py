"""Datasets with weights, which stand for all that an experiment could produce."""
