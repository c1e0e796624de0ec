"""One real experiment: its estimate, and the decision on it."""
