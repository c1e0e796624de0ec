"""Thousands of datasets at once: a cheap method, a diagnostic for each, and escalation."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from patro_sim._engines.base import Integrand, Posterior
from patro_sim._engines.batched.arm_by_arm import ArmByArm
from patro_sim._engines.batched.importance import Importance, importance_samplers
from patro_sim._engines.batched.nested import Grid, Nested
from patro_sim._engines.exact.quadrature import Quadrature
from patro_sim._engines.nuts.engine import Nuts
from patro_sim._engines.posteriors.merged import Merged
from patro_sim._experiments.joint import Datasets, JointModel
from patro_sim._experiments.normal import Normal
from patro_sim._experiments.student_t import StudentT
from patro_sim._experiments.two_arms import TwoArms
from patro_sim._experiments.user import UserModel
from patro_sim._numerics.arrays import Array
from patro_sim._priors.component import Component

_NUTS_EVALUATIONS = 150_000  # of the density in a batch, which take about as long as one fit


class Method(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def diagnostic(self) -> str:
        """What the diagnostic measures. Smaller is better."""

    @property
    def limit(self) -> float: ...

    def attempt(self, data: Datasets, rng: np.random.Generator) -> tuple[Posterior, Array, Array]:
        """The posteriors, each one's diagnostic, and whether it is good enough."""


@dataclass(frozen=True)
class Batched:
    """A dataset that fails under one method goes on to the next, and at last to NUTS.

    Its diagnostics are `diagnostic`, from the first method; `method`, the place in `names` of the
    one that answered; and `unresolved`, where NUTS too failed or was flagged.
    """

    experiment: JointModel
    methods: tuple[Method, ...]
    # A grid of datasets has many that all but never occur, which are not escalated. It must not
    # depend on chance either, so the last method before NUTS stands, with its error.
    on_grid: bool = False
    name = "batched"

    @classmethod
    def of(cls, experiment: JointModel, integrand: Integrand) -> "Batched":
        """Where `integrand` asks for a high resolution, the roughest methods are skipped."""
        methods: list[Method]
        if isinstance(experiment, Normal):
            return cls(experiment, (Quadrature(experiment, integrand),))
        if isinstance(experiment, TwoArms):
            methods = [*_quadratures(experiment, integrand)]
        else:
            assert isinstance(experiment, UserModel)
            methods = [*importance_samplers(experiment)]
        return cls(experiment, tuple(methods[-1:] if integrand.resolution > 16 else methods))

    @property
    def names(self) -> list[str]:
        return [*(method.name for method in self.methods), "NUTS"]

    @property
    def costs(self) -> Array:
        """Of a dataset that each of `names` answers, in fits by NUTS. Quadrature is near free."""
        points = [m.evaluations if isinstance(m, Importance) else 0 for m in self.methods]
        return np.cumsum([*points, _NUTS_EVALUATIONS]) / _NUTS_EVALUATIONS

    def fit(self, data: Datasets, rng: np.random.Generator | None = None) -> Posterior:
        rng = rng or np.random.default_rng(0)
        pieces, places, pending = [], [], np.arange(len(data))
        found = {name: np.zeros(len(data)) for name in ("diagnostic", "method", "unresolved")}
        for k, method in enumerate(self.methods):
            posterior, diagnostic, passed = method.attempt(data[pending], rng)
            pieces.append(posterior)
            places.append(pending)
            found["diagnostic"] = found["diagnostic"] if k else diagnostic
            if self.on_grid:
                least = np.nanmax(pieces[0].log_evidence) + np.log(1e-6)
                passed |= (posterior.log_evidence < least) | (method is self.methods[-1])
            if not len(pending := pending[~passed]):
                return Merged(tuple(pieces), tuple(places), found)
            found["method"][pending] = k + 1
        sampled = Nuts(self.experiment, self.last_method, careful=True).fit(data[pending], rng)
        found["unresolved"][pending] = sampled.diagnostics["fit_flagged"]
        return Merged((*pieces, sampled), (*places, pending), found)

    def last_method(self, data: Datasets, rng: np.random.Generator) -> Posterior:
        return self.methods[-1].attempt(data, rng)[0]


def _quadratures(experiment: TwoArms, integrand: Integrand) -> list[Nested]:
    coarse, fine, finest = Grid(10, 0.7), Grid(24, 0.4), Grid(72, 0.22)  # over the effect
    if not isinstance(experiment, StudentT):
        # The last reaches the tail of a Cauchy baseline, which arms with no events leave as it was.
        pairs = (coarse, Grid(5, 1.0)), (fine, Grid(14, 0.55)), (finest, Grid(100, 0.3))
        return [Nested(experiment, integrand, *grids) for grids in pairs]
    sigma = experiment.parameters["sigma"]
    if isinstance(sigma, Component) and sigma.upper < np.inf:  # its logit has long tails
        first = Grid(16, 0.5), Grid(8, 0.8)
    elif min(experiment.sizes) < 15:  # so has the likelihood of a few units
        first = Grid(16, 0.5), Grid(6, 0.8)
    else:
        first = Grid(10, 0.62), Grid(4, 0.92)
    return [
        ArmByArm(experiment, integrand, coarse, *first),
        ArmByArm(experiment, integrand, fine, Grid(36, 0.3), Grid(10, 0.6)),
        Nested(experiment, integrand, finest, Grid(36, 0.3)),
    ]
