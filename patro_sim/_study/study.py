"""One cell made ready to compute: the world, the firm's view of it, and the economics."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from patro_sim._engines.choice import check_engine, fastest_engine, requested_engine
from patro_sim._models.base import Model, Truth
from patro_sim._models.normal import Normal, NormalOutcomes
from patro_sim._models.plane import Plane
from patro_sim._models.student_t import StudentT
from patro_sim._numerics.arrays import TINY, Array, Estimate
from patro_sim._payoffs.base import ClosedForms, noise_of
from patro_sim._payoffs.demand import OnDemand
from patro_sim._payoffs.growth import SIDES, PayoffGrowth, measure_growth
from patro_sim._payoffs.problem import Problem, stand_in_sigma
from patro_sim._posteriors.base import Engine, Needs, Posterior
from patro_sim._posteriors.conjugate import Conjugate
from patro_sim._posteriors.effects import Effects
from patro_sim._priors.prior import Prior, build_prior, normal_prior
from patro_sim._rules.base import Rule
from patro_sim._scenario import scales
from patro_sim._scenario.schema import Cell
from patro_sim._study.analysis import Analysis
from patro_sim._study.inference import Inference
from patro_sim._study.learning import Learning
from patro_sim._study.refusals import WIDEST_RATIO, check_for_own_model, check_scales
from patro_sim._study.several import about_rounding, learning_in

_NIL = 1e-9  # of the standard error: a stand-in for a zero that would be divided by
_WORTH_A_WARNING = 1e-4  # a relative error in the posterior expectations of the payoff
_INVALID_MASS = 1e-3  # of the prior, where a payoff's formula does not hold, that gets a warning
_NEARLY_ALL = 0.9  # of a prior; the rest is then too thin to carry a quantile between its atoms

# A built-in payoff bends on the scale of its σ. With se under this many σ, the usual nodes serve.
_SMOOTH_ENOUGH = 1.5
# Trial datasets: their distance from break-even in standard errors, and the offset of their y.
_TRIAL_DISTANCES = np.array([-0.7, 0.3, 1.1, 2.3, 4])
_TRIAL_OFFSETS = np.log([1, 4, 0.5, 1, 2])
_TRIAL_DRAWS = 8
_SLOWEST_FIRST = "nuts", "batched", "quadrature", "conjugate"
_LEANING = 3e-3  # how far a posterior mean may follow the outcomes' level, and not bias regret


class _Trial(NamedTuple):
    """Resolutions to try, the one that stands for the truth, and the relative error allowed."""

    resolutions: tuple[int, ...]
    finest: int
    tolerance: float


# The finest is no multiple of the others, so that they cannot agree by sharing their edges.
_EXACT = _Trial((1, 4, 16), finest=61, tolerance=1e-6)
_MIXING_CURVES = _Trial((1, 2), finest=7, tolerance=1e-4)
_BATCHED = _Trial((1, 3, 8), finest=16, tolerance=1e-4)


@dataclass(frozen=True)
class Study[E: Model]:
    """Two models and a payoff. Data come from the `world`; rules see the posteriors of the `firm`.

    The two are the same object unless the firm's belief or its `analysis` is wrong. Decisions are
    scored under the world's posterior. Every command starts from a study, and gets its posteriors
    from `infer`:

        inference = study.infer(datasets.data)
        scores = score(inference, rules)
    """

    world: E
    firm: E
    problem: Problem
    growth: PayoffGrowth
    rules: dict[str, Rule] = field(default_factory=dict)  # the scenario's own
    requested_engine: str = "auto"
    resolution: int = 1  # see `Needs`
    roughness: float = 0.0  # relative error left in posterior expectations of the payoff
    rough: bool = False  # whether some three digits of each regret will do
    doubts: tuple[str, ...] = ()  # about the scenario's scales
    analysis: Analysis | None = None  # where the firm's model is another than the world's
    firm_problem: Problem | None = None  # where that model gives a learned key other values

    @staticmethod
    def of(
        cell: Cell, arms: tuple[float, float] | None = None, model: Model | None = None
    ) -> "Study[Any]":
        """`arms` are the numbers of control and treated units, where the cell's do not hold."""
        if model:
            check_for_own_model(cell)
            true = Learning.of(cell.payoff, model, "the experiment's model")
        else:
            true = learning_in(cell, arms)
        world = firm = true.model
        problem = _problem(cell, true, arms, world.se)
        if cell.belief and cell.belief != cell.prior:
            firm = replace(world, prior=build_prior(cell.belief, "belief"))
        analysis = firm_problem = None
        if cell.analysis is not None:
            analysis = Analysis.of(cell, world, firm.prior, arms or cell.arms())
            own = Learning.of(cell.payoff, analysis.firm, "the analysis", vars(cell.analysis))
            firm = own.model
            if own.payoff != true.payoff:
                firm_problem = _problem(cell, own, arms, world.se)
        growth = measure_growth(problem, world.typical_quantities if not world.learned else {})
        for table, model in ("prior", world), ("belief", firm):
            check_scales(table, model, float(problem.break_even()))
            check_engine(model, "auto" if cell.several else cell.simulation.engine)
        doubts = *scales.doubts(replace(cell, payoff=true.payoff)), *true.doubts
        return Study(
            world,
            firm,
            problem,
            growth,
            cell.rules,
            "auto" if cell.several else cell.simulation.engine,
            rough=bool(problem.too_rough),  # finer integrals would only resolve the search's noise
            doubts=(*doubts, *([] if arms else about_rounding(cell))),
            analysis=analysis,
            firm_problem=firm_problem,
        )

    @property
    def believes_truth(self) -> bool:
        return self.firm is self.world

    @property
    def effects(self) -> Effects:
        return self.world.effects

    @property
    def plane(self) -> Plane | None:
        """The world's, unless the firm needs more of a dataset than its place there."""
        return self.world.plane if self.analysis is None or self.analysis.listable else None

    @property
    def on_a_line(self) -> bool:
        """Whether a dataset is one number."""
        return bool(self.plane and self.plane.statistics == 1)

    @property
    def discrete(self) -> bool:
        """Whether a dataset is two whole numbers."""
        return bool(self.plane and self.plane.discrete)

    @property
    def drawn(self) -> bool:
        """Whether datasets must be drawn, since they cannot be listed."""
        return self.plane is None

    @property
    def exact(self) -> bool:
        """Whether datasets can be listed, and every posterior is a formula or as good."""
        return self.world.exact and not self.drawn

    @property
    def mixes_curves(self) -> bool:
        """Whether a posterior is exact, but costs several: one for each value of a nuisance."""
        return self.exact and not self.on_a_line

    @property
    def observations(self) -> int:
        """The numbers in a dataset, for the model that has more."""
        return max(self.world.observations, self.firm.observations)

    def draw(self, rng: np.random.Generator, truth: Truth) -> tuple[Array, Truth]:
        """Datasets for `infer`, and all of their truth."""
        if self.analysis is None:
            return self.world.draw_with_truth(rng, truth)
        return self.analysis.draw(self.world, rng, truth)

    def for_world(self, data: Array) -> Array:
        return self.analysis.for_world(data) if self.analysis else data

    def for_firm(self, data: Array) -> Array:
        return self.analysis.for_firm(data) if self.analysis else data

    def classical(self, data: Array) -> Estimate:
        """The firm's estimate."""
        return self.firm.classical(self.for_firm(data))

    def with_prior(self, prior: Prior) -> "Study[E]":
        """The study of a world with another prior, which the firm knows."""
        world = replace(self.world, prior=prior)  # type: ignore[type-var]
        firm = replace(self.firm, prior=prior) if self.analysis else world  # type: ignore[type-var]
        return replace(self, world=world, firm=firm)

    def as_believed(self) -> "Study[E]":
        """The study as the firm imagines it."""
        return self if self.believes_truth else self.of_model(self.firm)

    def of_model(self, model: Any) -> "Study[Any]":
        """The firm's problem, in a world that follows this model and is known to."""
        problem = self.firm_problem or self.problem
        return replace(
            self, world=model, firm=model, problem=problem, analysis=None, firm_problem=None
        )

    @cached_property
    def normal_moments(self) -> tuple[float, float] | None:
        """The firm's prior's mean and variance, where a normal prior could have them."""
        moments = self.firm.effect_moments
        ratio = moments[1] / self.firm.se**2 if moments else 0
        return moments if WIDEST_RATIO**-2 < ratio < WIDEST_RATIO**2 else None

    def as_normal(self) -> "Study[Normal]":
        """The study as a reader of the paper imagines it."""
        assert self.normal_moments is not None
        sigma, se = self.problem.sigma, self.firm.se
        arm = 2 * (sigma / se) ** 2  # the size of two equal arms that give this standard error
        world = Normal(normal_prior(*self.normal_moments), arm, arm, sigma)
        return replace(self.of_model(world), rules={}, requested_engine="auto")

    @cached_property
    def needs(self) -> Needs:
        """What the engines must know of the payoff: where it jumps, and how fast it grows."""
        growth = self.growth
        rates = [side * max(growth.stakes[side], growth.near_miss[side]).rate for side in SIDES]
        steep = tuple(rate for rate in rates if rate)
        return Needs(
            cut=self.problem.break_even,
            rates=steep,
            quantity_rates={name: each.rate for name, each in growth.quantities.items()},
            resolution=self.resolution,
            rough=self.rough,
        )

    @cached_property
    def world_engine(self) -> Engine:
        return fastest_engine(self.world, self.needs, self.requested_engine)

    @cached_property
    def firm_engine(self) -> Engine:
        if self.believes_truth:
            return self.world_engine
        return fastest_engine(self.firm, self.needs, self.requested_engine)

    def engines(self, requested: str = "auto") -> list[Engine]:
        """The firm's, and the world's if it differs. Unless requested otherwise, the fastest."""
        pairs = [(self.firm, self.firm_engine)]
        pairs += [] if self.believes_truth else [(self.world, self.world_engine)]
        return [requested_engine(model, self.needs, each, requested) for model, each in pairs]

    def engine_name(self, requested: str = "auto") -> str:
        names = {engine.name for engine in self.engines(requested)}
        return next(name for name in _SLOWEST_FIRST if name in names)

    @cached_property
    def crosses_spike(self) -> bool:
        return self.firm.crosses_spike(self.problem.break_even)

    @cached_property
    def quantiles_jump(self) -> bool:
        """Whether quantiles hop between point masses along curves in a plane of datasets.

        No table interpolates a quantile rule then.
        """
        atoms = self.firm.prior.atoms if self.mixes_curves and self.firm.prior else []
        return len(atoms) > 1 and sum(weight for weight, _ in atoms) > _NEARLY_ALL

    def infer(
        self, data: Array, rng: np.random.Generator | None = None, engine: str = "auto"
    ) -> Inference:
        """The posteriors of a batch of datasets. Every command reaches them through this."""
        posteriors = self.fit(self.engines(engine), data, rng)
        return self.inference(self.classical(data), posteriors[0], posteriors[-1])

    def fit(
        self, engines: list[Engine], data: Array, rng: np.random.Generator | None
    ) -> list[Posterior]:
        """By each of some `engines`, on the datasets as its model has them."""
        forms = self.for_firm(data), self.for_world(data)
        return [engine.fit(form, rng) for engine, form in zip(engines, forms, strict=False)]

    @cached_property
    def leans_on_baseline(self) -> bool:
        """Whether the firm's posterior uses the outcomes' level, which the world's leaves out.

        The world draws them about one baseline, but gives that a flat prior. Its posterior then
        lacks something that the firm's decisions depend on, and cannot score them.
        """
        flat = isinstance(self.world, NormalOutcomes | StudentT)
        if self.firm.built_in or not flat:
            return False
        data, shift = self.for_firm(self._trial_datasets()), self.world.se
        usual, moved = (
            self.firm_engine.fit(data + x, np.random.default_rng(0)) for x in (0, shift)
        )
        noise = 4 * usual.nodes.sd / np.sqrt(usual.effective_draws)
        return bool(np.mean(np.abs(moved.nodes.mean - usual.nodes.mean) - noise) > _LEANING * shift)

    def inference(self, classical: Estimate, believed: Posterior, true: Posterior) -> Inference:
        """Posteriors under the firm's prior and the world's, ready for the rules."""
        as_normal = None
        if self.normal_moments and self.firm.has_estimate:
            # The paper's reader takes σ as known. Without one to take, it is the data's.
            se = self.firm.se if self.firm.exact else classical.se + _NIL * self.firm.se
            as_normal = Conjugate(*self.normal_moments, se)
        firm_problem = self.firm_problem or self.problem
        return Inference(
            self.problem,
            firm_problem,
            classical,
            believed,
            true,
            true,
            as_normal,
            self.crosses_spike,
            self.world.effects,
        )

    def _trial_datasets(self) -> Array:
        world = self.world
        if not (self.exact and world.plane):
            rng = np.random.default_rng(0)
            count = -(-_TRIAL_DRAWS // self.effects.count)
            return self.draw(rng, world.draw_truth(rng, count))[0]
        estimate = self.problem.break_even() + world.se * _TRIAL_DISTANCES
        return world.plane.datasets_at(estimate, world.plane.usual_y[1] + _TRIAL_OFFSETS)[0]

    def sharpened(self) -> "Study[E]":
        """With as many nodes as the payoff's bends need, going by a few trial datasets."""
        world, problem = self.world, self.problem
        smooth = problem.has_closed_forms and world.se < _SMOOTH_ENOUGH * problem.sigma
        in_units = not (isinstance(problem.payoff, OnDemand) and problem.payoff.multiplies)
        if (smooth and in_units) or not world.prior:
            return self
        data = self._trial_datasets()

        def regrets(study: Study[E]) -> Array:
            inference = study.infer(data)
            posterior, each = inference.truth if self.analysis else inference.belief
            return np.add(*each.costs(each.best_action(posterior.mean)))

        plan = _MIXING_CURVES if self.mixes_curves else _EXACT if self.exact else _BATCHED
        best = regrets(replace(self, resolution=plan.finest))
        for resolution in plan.resolutions:
            study = replace(self, resolution=resolution)
            error = np.abs(regrets(study) - best).sum() / (np.abs(best).sum() + TINY)
            if error < plan.tolerance:
                break
        return replace(study, roughness=float(error))

    def cautions(self) -> list[str]:
        """Warnings about the setting itself."""
        found = list(self.doubts)
        payoff = self.problem.payoff
        least = payoff.valid_above() if isinstance(payoff, ClosedForms) else -np.inf
        if least > -np.inf and self.world.prior:
            mass = self.world.prior.expect(lambda effect: 1.0 * (effect < least), cuts=[least])
            if mass > _INVALID_MASS:
                found.append(
                    f"The prior puts {mass:.2%} of its mass below an effect of {least:g}, where "
                    "linear demand is negative at any price and the payoff no longer holds. "
                    "Raise payoff.market_potential or set prior.lower."
                )
        if isinstance(payoff, ClosedForms):
            found += payoff.cautions(float(self.problem.status_quo_action[0]))
        if self.leans_on_baseline:
            found.append(
                "The analysis draws on the outcomes' level, on which the experiment's own model "
                "has a flat prior. So rules are scored at each dataset's true effect, with larger "
                "standard errors, and a firm that is right about experiment.baseline can beat "
                "bayes_true."
            )
        if self.problem.too_rough:
            found.append(f"Best action failed: {self.problem.too_rough}.")
        if self.roughness > _WORTH_A_WARNING:
            found.append(
                "The payoff has sharp corners on the posterior's scale, so its expectations "
                f"carry a relative error of about {self.roughness:.0e}."
            )
        return found


def _problem(
    cell: Cell, learning: Learning, arms: tuple[float, float] | None, se: float
) -> Problem:
    payoff = learning.payoff
    sigma = noise_of(payoff)
    if sigma is None:
        sigma = cell.traits.known_sigma or stand_in_sigma(payoff, se, "payoff.sigma")
    units = payoff.rollout_units or cell.experiment.n or sum(arms or ())
    return Problem(payoff, units, sigma or _NIL * se, se, cell.currency, learning.before)
