"""Decision rules, one a file: a posterior and a payoff give a rollout choice and an action."""
