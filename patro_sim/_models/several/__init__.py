"""Experiments with several effects: variants, and segments."""
