"""The experiment size that earns most."""
