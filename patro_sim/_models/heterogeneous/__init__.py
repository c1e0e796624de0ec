"""Effects that differ by unit. No other code knows of the treated variance that they give."""
