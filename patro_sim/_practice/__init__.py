"""A user's own experiments: reading tables, fitting a prior, sizing a test, deciding."""
