"""Latent values that are jointly normal given a few scales, whether tied or independent.

    z | scales, τ ~ normal,    η = a linear function of z and τ,    y_i | η_i, scales ~ anything

That is a latent Gaussian model (Rue, Martino and Chopin, 2009). Each distinct linear predictor η_i,
with the outcomes that depend on it, is a site. A site is a unit with one latent value, so its terms
are found and compiled as any unit's are. What this package adds is the normal prior that ties them.

`graphs`, `finding` and `linear` take a model apart. `basis`, `prior` and `gaussian` do the linear
algebra. `propagation` fits outcomes that are not normal, and `integrator` sums over the scales.
See docs/latent.md.
"""
