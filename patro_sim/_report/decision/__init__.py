"""The page that hands a decision to a manager."""
