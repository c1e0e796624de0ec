"""Which engine serves a model. This is the only place where one is chosen."""

from dataclasses import replace

from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.nuts.engine import Nuts
from patro_sim._engines.several.engine import SideBySide, Together, engine_for
from patro_sim._errors import InputError
from patro_sim._models.base import Model
from patro_sim._models.several.base import Several
from patro_sim._posteriors.base import Engine, Needs


def is_conjugate(model: Model) -> bool:
    """Whether every dataset has a normal posterior with the same variance, as in the paper."""
    return model.normal_likelihood and bool(model.prior and model.prior.normal)


def check_engine(model: Model, requested: str) -> None:
    """Refuse a `simulation.engine` that cannot serve this model."""
    if requested in ("conjugate", "quadrature") and not model.exact:
        raise InputError(
            f'simulation.engine: "{requested}" serves only a normal outcome with a known '
            'sigma. Use "auto", "batched" or "nuts".'
        )
    if requested == "conjugate" and not is_conjugate(model):
        raise InputError(
            'simulation.engine: "conjugate" needs an untruncated Normal prior and belief, '
            'and no heterogeneity. Use "auto", "quadrature" or "nuts".'
        )


def fastest_engine(model: Model, needs: Needs, requested: str = "auto") -> Engine:
    """Requesting "quadrature" forgoes any formula for the posterior."""
    if isinstance(model, Several):
        return engine_for(model, needs, fastest_engine)
    if exact := model.exact_engine(needs, formulas=requested != "quadrature"):
        return exact
    batched = Batched.of(model, needs)
    # A model that is too large or too hard for any batched method has NUTS alone.
    return batched if batched.methods else Nuts(model, None, many=model.generative)


def requested_engine(model: Model, needs: Needs, fastest: Engine, requested: str) -> Engine:
    """A slower engine than the `fastest`, if that is what is `requested`.

    "grid" is for datasets on a grid, whose posteriors must not depend on chance. "rough" is for
    datasets that only tune rules or show where to draw, and may be faster.
    """
    if isinstance(fastest, SideBySide):
        pairs = zip(fastest.model.groups, fastest.each, strict=True)
        each = (requested_engine(group.model, needs, engine, requested) for group, engine in pairs)
        return replace(fastest, each=tuple(each))
    if isinstance(fastest, Nuts | Together):  # there is no other
        return fastest
    if requested == "nuts":
        other = fastest.last_method if isinstance(fastest, Batched) else fastest.fit
        return Nuts(model, other, many=True)
    if isinstance(fastest, Batched) and requested == "rough":
        return fastest.rough_first(needs)
    if isinstance(fastest, Batched):
        return replace(fastest, on_grid=True) if requested == "grid" else fastest
    return Batched.of(model, needs) if requested == "batched" else fastest


def of_one_segment(engine: Engine) -> Engine:
    """The engine that does the work, where segments are fitted side by side."""
    return engine.each[0] if isinstance(engine, SideBySide) else engine
