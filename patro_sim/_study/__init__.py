"""One cell of a scenario made ready to compute, and what makes one unfit for that."""
