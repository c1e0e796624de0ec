"""Worst cases: the prior under which a rule falls furthest behind Bayes, and a hedge against it."""
