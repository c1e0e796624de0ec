"""The page of a hedge."""
