"""The engine for any PyMC model: many datasets at once, each with a diagnostic."""
