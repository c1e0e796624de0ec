"""Choosing each rule's constants before any dataset is scored."""
