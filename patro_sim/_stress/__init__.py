"""Worst cases: the prior under which a rule falls furthest behind the Bayes rule."""
