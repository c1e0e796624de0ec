"""What a manuscript calls our keys and rules. Symbols are the paper's, in TeX's mathematics."""

from patro_sim._report.common.words import capitalised

SIZE = "experiment.n"

SYMBOLS = {
    SIZE: "n",
    "experiment.sigma": r"\sigma",
    "experiment.gamma": r"\gamma",
    "experiment.nu": r"\nu",
    "prior.mu": r"\mu_0",
    "prior.sigma": r"\sigma_0",
    "prior.nu": r"\nu_0",
    "prior.variance": "v_0",
    "heterogeneity.alpha": r"\alpha",
    "heterogeneity.beta": r"\beta",
    "payoff.price": "p",
    "payoff.underage_cost": "c_u",
    "payoff.overage_cost": "c_o",
    "payoff.mean_demand": r"\mu",
    "payoff.capacity_cost": "s",
    "payoff.log_service_time": "a",
    "payoff.market_potential": "a",
    "payoff.price_sensitivity": "b",
    "payoff.rollout_units": "N",
    "payoff.rollout_cost": "c",
    **{key: key for key in ("q_r", "q_o", "k_r", "k_o")},
}

RULES = {
    "bayes": "Bayes",
    "bayes_true": "Bayes, true prior",
    "patro": "PATRO",
    "patro_normal": "Normal PATRO",
    "pto": "PTO",
    "rollout_only": "Rollout only",
    "operations_only": "Operations only",
    "mean_variance": "Mean-variance",
    "naive": "Naive",
    "significance": "Significance",
}


def in_words(key: str) -> str:
    """For a key that has no symbol."""
    words = key.removeprefix("rules.").replace(".", " ").replace("_", " ")
    return words if key.startswith("rules.") else capitalised(words)


def axis_title(key: str) -> str:
    return "Units, n" if key == SIZE else in_words(key)
