"""Thousands of datasets at once: a cheap method, a diagnostic for each, and escalation."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from patro_sim._engines.batched.plans import methods_for, rough_method_for
from patro_sim._engines.batched.trials import NUTS_EVALUATIONS
from patro_sim._engines.nuts.engine import Nuts
from patro_sim._errors import InputError
from patro_sim._models.base import Model
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Method, Needs, Posterior
from patro_sim._posteriors.merged import Merged


@dataclass(frozen=True)
class Batched:
    """The engine for any model. A dataset that fails one method goes to the next, and last to NUTS.

    Its diagnostics are `diagnostic`, from the first method; `method`, the place in `names` of the
    one that answered; and `unresolved`, where NUTS too failed or was flagged.
    """

    model: Model
    methods: tuple[Method, ...]
    # A grid of datasets has many that all but never occur, which are not escalated. It must not
    # depend on chance either, so the last method before NUTS stands, with its error.
    on_grid: bool = False
    name = "batched"

    @classmethod
    def of(cls, model: Model, needs: Needs) -> "Batched":
        """Where `needs` asks for a high resolution, the roughest methods are skipped."""
        if exact := model.exact_engine(needs, formulas=False):
            return cls(model, (cast(Method, exact),))
        methods = methods_for(model, needs)
        if not methods and model.prior and len(model.prior.parts) > 1:
            raise InputError(
                "Only NUTS can fit this experiment: it has too many parameters that are neither "
                "jointly normal nor one for each unit, or too hard a posterior. NUTS cannot sample "
                "a point mass, nor weigh the parts of a mixture. Use a continuous prior, or "
                "simplify the model."
            )
        return cls(model, tuple(methods))

    def rough_first(self, needs: Needs) -> "Batched":
        """With a rough method first, if there is one that will do for tuning."""
        rough = rough_method_for(self.model, needs)
        return replace(self, methods=(rough, *self.methods)) if rough else self

    @property
    def names(self) -> list[str]:
        return [*(method.name for method in self.methods), "NUTS"]

    @property
    def costs(self) -> Array:
        """Of a dataset that each of `names` answers, in fits by NUTS."""
        points = [getattr(method, "evaluations", 0) for method in self.methods]
        return np.cumsum([*points, NUTS_EVALUATIONS]) / NUTS_EVALUATIONS

    def fit(self, data: Array, rng: np.random.Generator | None = None) -> Posterior:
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
        sampled = Nuts(self.model, self.last_method, careful=True).fit(data[pending], rng)
        found["unresolved"][pending] = sampled.diagnostics["fit_flagged"]
        return Merged((*pieces, sampled), (*places, pending), found)

    def last_method(self, data: Array, rng: np.random.Generator) -> Posterior:
        """The most thorough answer short of NUTS. A curve that passes is closer than any draws."""
        if len(self.methods) > 1 and self.methods[-2].diagnostic != self.methods[-1].diagnostic:
            posterior, _, passed = self.methods[-2].attempt(data, rng)
            if passed.all():
                return posterior
        return self.methods[-1].attempt(data, rng)[0]
