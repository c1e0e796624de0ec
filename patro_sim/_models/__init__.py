"""The Model of each experiment: its PyMC statement, and any shortcuts to its posteriors."""
