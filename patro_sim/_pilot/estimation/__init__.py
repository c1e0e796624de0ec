"""The classical estimate of a real experiment, and its standard error."""
