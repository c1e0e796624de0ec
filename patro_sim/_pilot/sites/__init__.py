"""Each site's own payoff and decision."""
