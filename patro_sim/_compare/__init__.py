"""Scoring the rules: exact integration, Monte Carlo, long runs and stored results."""
