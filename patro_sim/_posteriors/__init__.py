"""The Posterior of a batch of datasets: mostly a `Likelihood` times a prior, or else draws."""
