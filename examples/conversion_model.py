"""Your own model: each visitor converts or does not. Run it with `python conversion_model.py`."""

import numpy as np
import pymc as pm

import patro_sim

VISITORS = 500  # in each arm

with pm.Model() as model:
    baseline = pm.Normal("baseline", mu=-2.0, sigma=0.2)  # log odds of converting
    lift = pm.Normal("lift", mu=0.0, sigma=0.2)
    rate = pm.math.invlogit(baseline + lift * np.array([0, 1]))
    pm.Deterministic("effect", rate[1] - rate[0])
    # The observed values are placeholders: every dataset is drawn from the model.
    pm.Binomial("outcome", n=VISITORS, p=rate, observed=[60, 60])

scenario = {
    "title": "A conversion test",
    "payoff": {"kind": "plain", "value": 40.0, "rollout_units": 100_000, "rollout_cost": 20_000},
}


def difference_in_rates(conversions):
    """The classical estimate and its standard error, for `naive` and `significance`."""
    rates = conversions / VISITORS
    return rates[1] - rates[0], np.sqrt((rates * (1 - rates)).sum() / VISITORS)


if __name__ == "__main__":
    results = patro_sim.run(
        scenario, model=model, estimate=difference_in_rates, out="reports/conversion"
    )
    print(results[["regret", "regret_mcse", "q_r"]].isel(cell=0, drop=True).to_dataframe())
