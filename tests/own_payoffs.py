"""Payoffs written as a user would, with no closed forms."""

import numpy as np
from scipy.special import ndtr

from patro_sim import Payoff


class OwnNewsvendor(Payoff):
    def expected_payoff(self, action, effect, sigma):
        k = (action - 10 - effect) / sigma
        left_over = sigma * (np.exp(-k * k / 2) / np.sqrt(2 * np.pi) + k * ndtr(k))
        return 10 * (10 + effect) - 25 * left_over - 5 * (left_over - sigma * k)
