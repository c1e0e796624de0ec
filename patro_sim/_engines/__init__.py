"""Engines that turn a batch of datasets into a batch of posteriors."""
