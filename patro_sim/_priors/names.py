"""PyMC's proper univariate continuous distributions, and their parameters.

The list is static so that a scenario is checked without importing PyMC, and so that `dist`
can never select anything else. A test holds it to PyMC's own.
"""

import re

# A trailing + marks a parameter that must be positive.
_SIGNATURES = {
    "AsymmetricLaplace": "kappa+ mu b+ q+",
    "Beta": "alpha+ beta+ mu+ sigma+ nu+",
    "Cauchy": "alpha beta+",
    "ChiSquared": "nu+",
    "DiracDelta": "c",
    "ExGaussian": "mu sigma+ nu+",
    "Exponential": "lam+ scale+",
    "Gamma": "alpha+ beta+ mu+ sigma+",
    "Gumbel": "mu beta+",
    "HalfCauchy": "beta+",
    "HalfNormal": "sigma+ tau+",
    "HalfStudentT": "nu+ sigma+ lam+",
    "Interpolated": "x_points pdf_points",
    "InverseGamma": "alpha+ beta+ mu+ sigma+",
    "Kumaraswamy": "a+ b+",
    "Laplace": "mu b+",
    "LogNormal": "mu sigma+ tau+",
    "Logistic": "mu s+",
    "LogitNormal": "mu sigma+ tau+",
    "Moyal": "mu sigma+",
    "Normal": "mu sigma+ tau+ variance+",
    "Pareto": "alpha+ m+",
    "PolyaGamma": "h+ z",
    "Rice": "nu sigma+ b",
    "SkewNormal": "alpha mu sigma+ tau+",
    "SkewStudentT": "a+ b+ mu sigma+ lam+",
    "StudentT": "nu+ mu sigma+ lam+",
    "Triangular": "lower upper c",
    "TruncatedNormal": "mu sigma+ tau+",
    "Uniform": "lower upper",
    "VonMises": "mu kappa+",
    "Wald": "mu+ lam+ phi+ alpha",
    "Weibull": "alpha+ beta+",
}

FAMILIES: dict[str, dict[str, bool]] = {
    family: {name.rstrip("+"): name.endswith("+") for name in signature.split()}
    for family, signature in _SIGNATURES.items()
}
"""Family -> parameter -> whether it must be positive."""

_FOLDED = {family.lower(): family for family in [*FAMILIES, "Mixture"]}


def family_named(name: str) -> str:
    """PyMC's spelling of a name such as NORMAL or student-t; an unknown name as it is."""
    return _FOLDED.get(re.sub(r"[\s_-]", "", name).lower(), name)
