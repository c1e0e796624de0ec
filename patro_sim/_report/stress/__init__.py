"""The page of a worst case."""
