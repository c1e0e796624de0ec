"""Decision rules: a posterior and a payoff give a rollout choice and an action."""
