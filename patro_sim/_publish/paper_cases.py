"""The paper's examples as scenarios, and the values that it prints for them."""

from dataclasses import dataclass, replace
from typing import Any

from patro_sim._scenario.loading import load
from patro_sim._scenario.schema import Scenario

TABLE_SIZES = (10, 30, 50, 70, 90)
FIGURE_SIZES = (10, 20, 30, 50, 70, 100, 200, 500, 1000, 2000, 5000)


@dataclass(frozen=True)
class Case:
    payoff: dict[str, Any]
    prior_variance: float
    sigma: float
    printed: tuple[float, ...] = ()  # Table 1's improvement over PTO at each of `TABLE_SIZES`

    @property
    def kind(self) -> str:
        return self.payoff["kind"]

    def with_payoff(self, **keys: float) -> "Case":
        return replace(self, payoff=self.payoff | keys)

    def scenario(self, sizes: tuple[int, ...], sweep: Any = None, **tables: Any) -> Scenario:
        return load(
            {
                "experiment": {"sigma": self.sigma},
                "prior": {"dist": "Normal", "mu": 0.0, "variance": self.prior_variance},
                "payoff": self.payoff,
                "sweep": {"experiment.n": sizes, **(sweep or {})},
                **tables,
            }
        )


def newsvendor(underage: float, overage: float) -> dict[str, Any]:
    costs = {"underage_cost": underage, "overage_cost": overage}
    return {"kind": "newsvendor", "price": 10.0, "mean_demand": 10.0, **costs}


def service(log_time: float) -> dict[str, Any]:
    return {"kind": "service", "price": 2.0, "capacity_cost": 0.5, "log_service_time": log_time}


def loglinear(potential: float) -> dict[str, Any]:
    return {"kind": "loglinear_pricing", "market_potential": potential, "price_sensitivity": 1.0}


# He, Yang and Zhang, arXiv 2603.10511, Table 1. Rows 1 to 3 have the costs that give their values.
TABLE = (
    Case(
        newsvendor(5, 25),
        prior_variance=1,
        sigma=1,
        printed=(4.5712, 2.0392, 1.3156, 0.9713, 0.7699),
    ),
    Case(
        newsvendor(5, 25),
        prior_variance=2,
        sigma=2,
        printed=(3.6956, 1.7907, 1.1888, 0.8904, 0.7119),
    ),
    Case(
        newsvendor(20, 5),
        prior_variance=2,
        sigma=1,
        printed=(4.2093, 1.7643, 1.1178, 0.8182, 0.6453),
    ),
    Case(service(1), prior_variance=1, sigma=1, printed=(5.1897, 2.5627, 1.6962, 1.2670, 1.0110)),
    Case(service(1), prior_variance=4, sigma=2, printed=(8.2418, 6.7355, 5.0914, 4.0461, 3.3467)),
    Case(service(2), prior_variance=1, sigma=2, printed=(8.2997, 5.9306, 4.6057, 3.7557, 3.1674)),
    Case(loglinear(1), prior_variance=2, sigma=1, printed=(8.4664, 3.1421, 1.9294, 1.3922, 1.0890)),
    Case(loglinear(4), prior_variance=5, sigma=1, printed=(9.1387, 3.2324, 1.9633, 1.4097, 1.0997)),
    Case(
        loglinear(1), prior_variance=5, sigma=2, printed=(28.8736, 11.8411, 7.4401, 5.4234, 4.2667)
    ),
)
FIGURES = (
    Case(newsvendor(3, 25), prior_variance=2, sigma=1),
    Case(service(1), prior_variance=1, sigma=2),
    Case(loglinear(1), prior_variance=5, sigma=1),
)
