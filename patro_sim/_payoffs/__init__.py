"""Economic problems, one a file. They know nothing of inference."""
