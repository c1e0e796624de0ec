"""Tuning the rules, and then scoring them: by integration, by Monte Carlo, or on one dataset."""
