"""Deciding a real experiment that has several variants, or segments."""
