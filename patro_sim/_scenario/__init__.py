"""The validated description of a study: schema, loading and sweeps."""
