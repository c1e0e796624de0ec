"""Every variable that results can hold: its dimensions after `cell`, and its meaning."""

# Raise this when a stored variable changes its meaning or shape, and convert in `store`.
FORMAT_VERSION = 3

_ESTIMATES = {
    "regret": "expected regret, in total over the rollout units",
    "type_1": "regret from rolling out when the oracle would not",
    "type_2": "regret from not rolling out when the oracle would",
    "operational": "regret from the action, when both roll out",
    "rollout_rate": "probability of rolling out",
    "best_variant_rate": "probability of rolling out the best variant, where any variant pays",
    "gap_to_bayes": "regret above that of the Bayes rule under the true prior",
    "gap_to_bayes_pct": "the gap, in percent of that Bayes rule's regret",
    "improvement_over_pto_pct": "regret saved, in percent of PTO's",
    "realised_regret": "regret at the true effect, on a subsample: a cross-check",
}

_SHIFTS = {
    "delta_r": "shift of the posterior mean that rolls out as often as the rule does",
    "delta_o": "mean shift of the posterior mean for the action, where the rule rolls out",
}

_GROUPS: dict[tuple[str, ...], dict[str, str]] = {
    ("rule",): {
        **_ESTIMATES,
        **{f"{name}_mcse": f"standard error of {name}" for name in _ESTIMATES},
        "right_model_regret": "its regret if the firm had the right model, and the same belief",
        "right_model_error": "standard error of right_model_regret, or its integration error",
        "error_rate": "probability that the rollout choice is not the oracle's",
        "description": "what the rule does",
        "parameters": "the values of its keys, as JSON",
        "recipe": "how to follow it by hand",
        "infinite": "1 if its regret is infinite, or too heavy-tailed to compute",
        "q_r": "posterior quantile used for the rollout decision",
        "q_o": "posterior quantile used for the action",
        **_SHIFTS,
        **{f"{name}_error": f"estimated error of {name}, with that of tuning" for name in _SHIFTS},
        **{f"{name}_mcse": f"standard error of {name}, with that of tuning" for name in _SHIFTS},
        "flat_keys": "its tuned levels that are not determined, since regret is flat in them",
        "threshold": "difference in means above which the rule rolls out",
        "exact_regret": "regret by deterministic integration",
        "integration_error": "estimated error of the integrated regret",
        "interpolation_error": "largest weighted error in one dataset's gap, against direct solves",
        "regret_interpolation_error": "the same for one dataset's regret",
    },
    (): {
        "methods": "datasets that each method of the batched engine answered, as JSON",
        "unresolved": "datasets escalated to NUTS whose fit was flagged or failed",
        "diagnostic_name": "what `diagnostic` measures",
        "diagnostic_limit": "value of `diagnostic` past which a dataset is escalated",
        "wrong_model": "1 if the firm analyses the data with another model than the true one",
        "value_of_targeting": "gap of bayes_uniform: what deciding for each segment is worth",
        "value_of_targeting_mcse": "its standard error",
        "engine": "what computed the posteriors",
        "infinite_rules": "rules whose regret is infinite, or too heavy-tailed to compute",
        "relation": "whether PATRO's two shifts are substitutes, complements or neither",
        "theory": "the paper's theory checked on this payoff, as JSON",
        "checks": "how each check of this cell went, as JSON",
        "datasets": "datasets scored",
        "break_even": "effect above which the oracle rolls out, at the control variance",
        "standard_error": "of the difference in means, at the control variance",
        "calibration_p_value": "of the test that the PIT values are uniform",
        "calibration_level": "p-value under which calibration fails",
    },
    ("row",): {
        "row_effect": "true effect of a dataset drawn from the model",
        "row_treated_variance": "its true treated variance",
        "row_difference": "its difference in means, or other classical estimate",
        "row_sample_variance": "its treated sample variance",
    },
    ("row", "rule"): {
        "row_rollout": "1 if the rule rolls out",
        "row_action": "the rule's action, were it to roll out",
        "row_expected_gain": "net payoff of rolling out, expected under the true prior",
    },
    ("calibration_dataset",): {"pit": "place of the true effect in the firm's posterior"},
    ("pit_dataset", "effect"): {"effect_pit": "the same for each of several effects"},
    ("checked",): {"diagnostic": "of the batched engine's first method, on one dataset"},
    ("fit",): {
        "fit_distance": "of a NUTS posterior from the other engine's, in standard errors",
        "fit_shift": "how far the batched engine's median lies above, in standard errors",
        "fit_spread": "how much wider the batched engine's posterior is, in standard errors",
        "fit_finding": "what the audit made of this dataset",
        "fit_r_hat": "largest R-hat of a NUTS fit",
        "fit_ess": "its least bulk effective sample size",
        "fit_divergences": "its divergent transitions",
        "fit_flagged": "1 if it failed or missed a convergence check",
        "fit_failed": "1 if it did not run",
    },
    ("step",): {"trace_datasets": "datasets scored so far"},
    ("step", "rule"): {
        f"trace_{name}": f"{name} so far"
        for name in ("regret", "regret_mcse", "gap_to_bayes", "gap_to_bayes_mcse")
    },
    ("point",): {"curve_difference": "difference in means, at the usual sample variance"},
    ("point", "rule"): {"curve_rollout": "1 if the rule rolls out", "curve_action": "its action"},
    ("grid",): {
        "prior_effect": "effects at which the densities are given",
        "prior_density": "density of the prior's continuous parts",
        "belief_density": "density of the belief's continuous parts",
    },
    ("atom",): {
        f"{table}_atom_{name}": f"{name} of a point mass in the {table}"
        for table in ("prior", "belief")
        for name in ("place", "weight")
    },
}

VARIABLES = {name: (dims, text) for dims, group in _GROUPS.items() for name, text in group.items()}
