"""A model's density at many points, and quadrature of it over a built-in model's parameters."""
