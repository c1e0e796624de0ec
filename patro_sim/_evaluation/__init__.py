"""Weighted datasets and decisions to scores: by integration, or by Monte Carlo."""
