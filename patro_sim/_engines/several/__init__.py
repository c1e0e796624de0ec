"""Each effect's marginal posterior, where an experiment has several. See docs/several-engine.md."""
