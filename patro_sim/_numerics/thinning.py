"""Fewer nodes with the same moments, for integrands that are smooth but dear.

The Gauss rule of a distribution has as its nodes the eigenvalues of the Jacobi matrix, whose
entries are the coefficients in the recurrence of the distribution's orthonormal polynomials. Its
weights are the squared first components of the eigenvectors (Golub and Welsch, 1969).
"""

import numba
import numpy as np

from patro_sim._numerics.arrays import Array, Nodes


def thinned(nodes: Nodes, cut: Array, order: int) -> Nodes:
    """For each dataset, σ and side of the cut, the Gauss rule of the effects there.

    Each row must have one σ and one `cut`, and lie on one side of it.
    """
    sigma, above = nodes.sigma[:, 0], nodes.effect[:, nodes.effect.shape[1] // 2] > cut[:, 0]
    line = np.cumsum(np.r_[True, (np.diff(nodes.owner) != 0) | (np.diff(sigma) != 0)])
    rows = np.argsort(group := 2 * line + above, kind="stable")
    starts = np.flatnonzero(np.diff(group[rows], prepend=-1, append=-1))
    effect, weight = nodes.effect[rows].ravel(), nodes.weight[rows].ravel()
    effect, weight = _gauss_rules(effect, weight, starts * nodes.effect.shape[1], order)
    first = rows[starts[:-1]]
    return Nodes(effect, weight, nodes.sigma[first], nodes.owner[first])


@numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
def _gauss_rules(points: Array, weights: Array, starts: Array, order: int) -> tuple[Array, Array]:
    """In plain loops, which numba compiles far sooner than operations on arrays."""
    nodes, shares = np.empty((len(starts) - 1, order)), np.empty((len(starts) - 1, order))
    beside, last_two = np.empty((1, order))[0], np.empty((2, len(points)))
    for i in range(len(nodes)):
        x, w = points[starts[i] : starts[i + 1]], weights[starts[i] : starts[i + 1]]
        before, current, mass, low, high = last_two[0], last_two[1], 0.0, x[0], x[0]
        for j in range(len(x)):
            mass, low, high = mass + w[j], min(low, x[j]), max(high, x[j])
            before[j], current[j] = 0.0, 1.0
        for k in range(order):
            nodes[i, k], shares[i, k], beside[k] = low, k == 0, 0.0
        size, norm = 0, 0.0
        # Stieltjes' procedure. It ends early where there are fewer points than the order.
        while mass > 1e-200 and size < order and (size == 0 or norm > 1e-9 * (high - low)):
            centre = total = 0.0
            for j in range(len(x)):
                centre += w[j] * (x[j] - low) * current[j] ** 2
            centre = low + centre / mass
            for j in range(len(x)):
                before[j] = (x[j] - centre) * current[j] - norm * before[j]
                total += w[j] * before[j] ** 2
            norm = np.sqrt(total / mass)
            for j in range(len(x)):
                before[j], current[j] = current[j], before[j] * (1 / norm)
            nodes[i, size], beside[size] = centre, norm
            size += 1
        _diagonalise(nodes[i, :size], beside, shares[i])
        for k in range(order):
            nodes[i, k], shares[i, k] = min(max(nodes[i, k], low), high), mass * shares[i, k] ** 2
    return nodes, shares


@numba.njit(cache=True, error_model="numpy")
def _diagonalise(diagonal: Array, beside: Array, first: Array) -> None:
    """Implicit QR steps with Wilkinson's shift, in place. `first` is a row of the eigenvectors.

    LAPACK takes ten times as long on matrices this small.
    """
    for last in range(len(diagonal) - 1, 0, -1):
        for _ in range(30):
            half, tie = (diagonal[last - 1] - diagonal[last]) / 2, beside[last - 1]
            if abs(tie) <= 1e-12 * abs(half) + 1e-16 * abs(diagonal[last]):
                break
            shift = diagonal[last] - tie**2 / (half + np.copysign(np.sqrt(half**2 + tie**2), half))
            x, bulge = diagonal[0] - shift, beside[0]
            for k in range(last):
                radius = np.sqrt(x**2 + bulge**2)
                cos, sin = (x / radius, bulge / radius) if radius else (1.0, 0.0)
                if k:
                    beside[k - 1] = radius
                a, b, c = diagonal[k], beside[k], diagonal[k + 1]
                moved = sin * (sin * (c - a) + 2 * cos * b)
                diagonal[k], diagonal[k + 1] = a + moved, c - moved
                x = beside[k] = cos * sin * (c - a) + (cos**2 - sin**2) * b
                bulge, beside[k + 1] = sin * beside[k + 1], cos * beside[k + 1]
                one, other = first[k], first[k + 1]
                first[k], first[k + 1] = cos * one + sin * other, cos * other - sin * one
