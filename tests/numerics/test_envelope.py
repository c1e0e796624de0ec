import numpy as np
import pytest

from patro_sim._numerics import envelope


@pytest.mark.parametrize("density", [0.0, 0.05, 0.3, 1.0])
def test_an_envelope_does_what_dense_algebra_does(density):
    rng = np.random.default_rng(0)
    lower = np.tril(rng.normal(size=(30, 30)) * (rng.random((30, 30)) < density), -1)
    dense = lower + lower.T + np.diag(1 + np.abs(lower + lower.T).sum(axis=1))
    order = envelope.narrow_order(dense != 0)
    dense = dense[np.ix_(order, order)]
    shape = envelope.Envelope.of(dense != 0)
    vector = rng.normal(size=30)

    factor, inverse, solved = dense[shape.mask], np.empty(shape.starts[-1]), vector.copy()
    assert envelope.quadratic_form(factor, shape, vector) == pytest.approx(vector @ dense @ vector)
    assert envelope.factorise(factor, shape) == pytest.approx(np.linalg.slogdet(dense)[1] / 2)
    envelope.solve_lower(factor, shape, solved)
    envelope.solve_upper(factor, shape, solved)
    envelope.invert(factor, shape, inverse)
    np.testing.assert_allclose(solved, np.linalg.solve(dense, vector))
    np.testing.assert_allclose(inverse, np.linalg.inv(dense)[shape.mask], atol=1e-14)


def test_a_shuffled_walk_with_a_shared_level_is_put_in_a_narrow_order():
    places = np.random.default_rng(0).permutation(100)
    pattern = np.abs(np.subtract.outer(places, places)) <= 1
    pattern[7] = pattern[:, 7] = True
    order = envelope.narrow_order(pattern)
    assert envelope.Envelope.of(pattern[np.ix_(order, order)]).starts[-1] < 4 * 100
