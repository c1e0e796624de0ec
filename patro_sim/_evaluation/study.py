"""One cell made ready to compute: the world, the firm's view of it, and the economics."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._engines.base import Engine, ExactPosterior, Integrand, Posterior
from patro_sim._engines.choice import exact_engine
from patro_sim._engines.corners import crosses_a_spike
from patro_sim._errors import InputError
from patro_sim._experiments.normal import Experiment, Summaries, VariancePrior
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import ClosedForms
from patro_sim._payoffs.growth import SIDES, PayoffGrowth, measure_growth
from patro_sim._payoffs.problem import Problem
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior, build_prior
from patro_sim._rules.base import Evidence
from patro_sim._rules.outlook import Outlook
from patro_sim._scenario.schema import Cell

_WIDEST_RATIO = 1e7


@dataclass(frozen=True)
class Study:
    world: Experiment
    firm: Experiment  # the same object as `world`, unless the firm's belief is wrong
    problem: Problem
    growth: PayoffGrowth
    requested_engine: str = "auto"
    resolution: int = 1
    roughness: float = 0.0  # relative error left in posterior expectations of the payoff

    @classmethod
    def of(cls, cell: Cell, arms: tuple[float, float] | None = None) -> "Study":
        """`arms` are the numbers of control and treated units, where the cell's do not hold."""
        world = experiment_of(cell, arms)
        firm = world
        if cell.belief and cell.belief != cell.prior:
            firm = replace(world, prior=build_prior(cell.belief, "belief"))
        problem = Problem(
            cell.payoff,
            units=cell.payoff.rollout_units or cell.experiment.n or sum(arms or ()),
            control_sigma=world.sigma,
            scale=world.se,
            noise_affects_payoff=bool(cell.heterogeneity and cell.heterogeneity.affects_payoff),
        )
        study = cls(world, firm, problem, measure_growth(problem), cell.simulation.engine)
        for table, experiment in ("prior", world), ("belief", firm):
            _check_scales(table, experiment, float(problem.break_even()))
            exact_engine(experiment, Integrand(), study.requested_engine)
        return study

    @property
    def believes_truth(self) -> bool:
        return self.firm is self.world

    def as_believed(self) -> "Study":
        """The study as the firm imagines it."""
        return self if self.believes_truth else replace(self, world=self.firm)

    def with_prior(self, prior: Prior) -> "Study":
        """The same economics under another prior, without heterogeneity."""
        world = replace(self.world, prior=prior, variance=None)
        problem = replace(self.problem, noise_affects_payoff=False)
        return replace(self, world=world, firm=world, problem=problem, requested_engine="auto")

    @cached_property
    def integrand(self) -> Integrand:
        growth = self.growth
        rates = [side * max(growth.stakes[side], growth.near_miss[side]).rate for side in SIDES]
        rates = [rate for rate in rates if rate]
        return Integrand(
            self.problem.break_even, tuple(rates), growth.variance.rate, self.resolution
        )

    @cached_property
    def world_engine(self) -> Engine:
        return exact_engine(self.world, self.integrand, self.requested_engine)

    @cached_property
    def firm_engine(self) -> Engine:
        if self.believes_truth:
            return self.world_engine
        return exact_engine(self.firm, self.integrand, self.requested_engine)

    @property
    def engine_name(self) -> str:
        names = {self.world_engine.name, self.firm_engine.name}
        return names.pop() if len(names) == 1 else "quadrature"

    def fit(self, data: Summaries) -> tuple[Evidence, ExactPosterior]:
        """The evidence by the exact engines, and the posterior under the true prior."""
        true = self.world_engine.fit(data)
        believed = true if self.believes_truth else self.firm_engine.fit(data)
        return self.evidence(data, believed, true), true

    @cached_property
    def doubt_jumps(self) -> bool:
        return bool(self.firm.variance) and crosses_a_spike(self.firm, self.problem.break_even)

    def evidence(self, data: Summaries, believed: Posterior, true: Posterior) -> Evidence:
        variance = self.world.plug_in_variance(data)
        outlook = Outlook(believed, self.problem, self.doubt_jumps)
        truth = outlook if true is believed else Outlook(true, self.problem)
        return Evidence(data, self.world.se_at(variance), np.sqrt(variance), outlook, truth)

    def sharpened(self) -> "Study":
        """With as many nodes as the payoff's bends need. The built-in ones bend on σ's scale."""
        if self.problem.has_closed_forms and self.world.se < 1.5 * self.world.sigma:
            return self
        known = self.world.variance is None
        difference = self.problem.break_even() + self.world.se * np.array([-0.7, 0.3, 1.1, 2.3, 4])
        data = Summaries(difference, None if known else np.full(5, 2 * self.world.sigma**2))

        def regrets(resolution: int) -> Array:
            outlook = replace(self, resolution=resolution).fit(data)[0].believed
            return np.add(*outlook.costs(outlook.act_as_if(outlook.posterior.nodes.mean)))

        finest = regrets(61 if known else 7)
        for resolution in (1, 4, 16) if known else (1, 2):
            error = np.abs(regrets(resolution) - finest).sum() / (np.abs(finest).sum() + 1e-300)
            if error < (1e-6 if known else 1e-4):
                break
        return replace(self, resolution=resolution, roughness=float(error))

    def cautions(self) -> list[str]:
        """Warnings about the setting itself."""
        found, payoff = [], self.problem.payoff
        least = payoff.valid_above() if isinstance(payoff, ClosedForms) else -np.inf
        if least > -np.inf:
            mass = self.world.prior.expect(lambda effect: 1.0 * (effect < least), cuts=[least])
            if mass > 1e-3:
                found.append(
                    f"The prior puts {mass:.2%} of its mass below an effect of {least:g}, where "
                    "linear demand is negative at any price and the payoff no longer holds. "
                    "Raise payoff.market_potential or set prior.lower."
                )
        if self.roughness > 1e-4:
            found.append(
                "The payoff has sharp corners on the posterior's scale, so its expectations "
                f"carry a relative error of about {self.roughness:.0e}."
            )
        return found


def experiment_of(cell: Cell, arms: tuple[float, float] | None = None) -> Experiment:
    """The cell's experiment under the true prior."""
    cell.require("prior", "experiment.sigma", *([] if arms else ["experiment.n"]))
    spec = cell.experiment
    assert cell.prior is not None and spec.sigma is not None
    n_control, n_treated = arms or spec.arms(spec.n or 0)
    variance = VariancePrior.build(cell.heterogeneity, spec.sigma) if cell.heterogeneity else None
    if variance and n_treated < 2:
        raise InputError(
            "heterogeneity needs at least 2 treated units to show their variance, but there is "
            f"{n_treated:g}. Raise experiment.n or experiment.gamma."
        )
    prior = build_prior(cell.prior)
    return Experiment(n_control, n_treated, spec.sigma, prior, variance, spec.baseline)


def _check_scales(table: str, experiment: Experiment, break_even: float) -> None:
    """Refuse scales so far apart that rounding would decide the answer."""
    se, advice = experiment.se, "Check that the prior, sigma and the payoff share their units."
    reach = max(map(abs, (*experiment.prior.span(0.25), break_even)))
    if not reach < _WIDEST_RATIO * se:
        raise InputError(
            f"{table}: typical effects or the break-even effect ({reach:.3g}) are over "
            f"{_WIDEST_RATIO:g} standard errors ({se:.3g}) from zero. {advice}"
        )
    for part in experiment.prior.parts:
        if isinstance(part, Component) and part.spread < se / _WIDEST_RATIO:
            raise InputError(
                f"{table}: its spread ({part.spread:.3g}) is under {1 / _WIDEST_RATIO:g} of the "
                f"standard error ({se:.3g}). Use DiracDelta for a known effect. {advice}"
            )
    if experiment.variance and experiment.variance.component.centre > 1e10 * experiment.sigma**2:
        raise InputError(
            "heterogeneity.beta: it makes the treated variance over 1e10 times sigma²."
        )
