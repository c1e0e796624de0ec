"""The paper's assumptions and first-order results, checked on one payoff."""
