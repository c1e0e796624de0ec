import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from patro_sim._checks.calibration import FALSE_ALARM_RATE, uniformity_p_value
from tests.stand_ins import pits


@pytest.mark.parametrize("source", ["exact", "correlated", "weighted"])
def test_sound_values_fail_no_more_often_than_the_level(source):
    rng, exact = np.random.default_rng(0), source == "exact"
    pool = pits(rng, 30_000, source)
    for count in 5, 100, 1000:
        p_values = np.array(
            [uniformity_p_value(rng.choice(pool, count), exact) for _ in range(1000)]
        )
        for level in 0.001, 0.05:
            assert (p_values < level).mean() <= level + 3 * np.sqrt(level / len(p_values))
    assert uniformity_p_value(pool, exact) > 0.01


def test_a_value_beyond_every_draw_is_no_failure():
    values = np.append(np.random.default_rng(1).random(998), [0, 1])
    assert uniformity_p_value(values) > 0.05


@pytest.mark.parametrize(
    "fault",
    [
        lambda u: ndtr(ndtri(u) / 0.85),
        lambda u: ndtr(ndtri(u) * 0.85),
        lambda u: ndtr(ndtri(u) + 0.15),
        lambda u: np.where(np.arange(len(u)) % 25, u, 0),  # a mode is lost in 4% of datasets
        lambda u: ndtr(np.sign(u - 0.5)),  # the right mean and variance, in the wrong shape
    ],
)
def test_a_real_fault_fails(fault):
    values = pits(np.random.default_rng(2), 4000, "correlated")
    assert uniformity_p_value(fault(values)) < FALSE_ALARM_RATE


def test_a_gap_in_the_middle_fails_once_it_passes_the_kolmogorov_bound():
    even = (np.arange(4000) + 0.5) / 4000
    edge = 0.02 + np.sqrt(np.log(6 / FALSE_ALARM_RATE) / 8000)
    inside, outside = (np.where(abs(even - 0.5) < k * edge, 0.5, even) for k in (0.98, 1.02))
    assert uniformity_p_value(outside) < FALSE_ALARM_RATE < uniformity_p_value(inside)


def test_too_few_values_give_no_p_value():
    assert np.isnan(uniformity_p_value(np.array([0.1, 0.2, np.nan, 0.3, 0.4])))
