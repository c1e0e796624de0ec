"""A block's normal prior and linear predictors as matrices, found by evaluating the model's graph.

Both the predictors and the gradient of the log prior are linear in the latent values. So their
values at zero and along each axis give the matrices exactly, whichever way the model is written.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import rewrite_graph, vectorize_graph

from patro_sim._compiling import INTERPRETED, compile_graph
from patro_sim._models.integration.density import batchable
from patro_sim._numerics.arrays import Array, cut

type Shapes = dict[Any, tuple[int, ...]]
"""Parameters as PyTensor variables, in order, each with its shape."""

_FAR = 2.0**40  # along an axis, where the value at zero is lost in rounding and cannot add any


@dataclass(frozen=True)
class Matrices:
    """At one point of the scales, with z the latent values and τ the effect:

    log p(z) = log_height + (slope + τ·effect_slope)·z − z·precision·z/2 + a function of τ
    η = offset + design·z + τ·loading
    """

    log_height: float
    slope: Array
    effect_slope: Array
    precision: Array
    offset: Array
    design: Array
    loading: Array


@dataclass(frozen=True)
class LinearParts:
    """The graphs, for a batch of scales with a batch of latent values at each."""

    function: Any
    scales: Shapes
    latents: Shapes  # with the effect last

    @classmethod
    def of(
        cls, log_prior: Any, predictors: list[Any], scales: Shapes, latents: Shapes
    ) -> "LinearParts":
        slopes = pt.grad(log_prior, list(latents)[:-1])
        graphs = batchable([log_prior, *slopes, *predictors], checked=False)
        batched = {value: pt.tensor(shape=(None, 1, *shape)) for value, shape in scales.items()}
        batched |= {v: pt.tensor(shape=(None, None, *shape)) for v, shape in latents.items()}
        vectorised = zip(graphs, vectorize_graph(graphs, batched), strict=True)
        outputs = [pt.atleast_Nd(new, n=old.ndim + 2) for old, new in vectorised]
        # These rewrites turn loops over a batch into NumPy's own operations.
        outputs = rewrite_graph(outputs, include=("canonicalize", "specialize"))
        return cls(compile_graph([*batched.values()], outputs, INTERPRETED), scales, latents)

    def __call__(self, scales: Array, latents: Array) -> tuple[Array, Array, Array]:
        """The log prior, its gradient and the predictors, each by point of the scales and draw."""
        batch = len(scales), latents.shape[-2]
        latents = np.broadcast_to(latents, (*batch, latents.shape[-1]))
        given = [*cut(scales[:, None], self.scales.values()), *cut(latents, self.latents.values())]
        with np.errstate(all="ignore"):
            outputs = self.function(*given)
        log_prior, *rest = (
            np.broadcast_to(each, (*batch, *each.shape[2:])).reshape(*batch, -1) for each in outputs
        )
        slopes, predictors = rest[: len(self.latents) - 1], rest[len(self.latents) - 1 :]
        return log_prior[..., 0], np.concatenate(slopes, -1), np.concatenate(predictors, -1)

    def matrices(self, scales: Array, sites: Array) -> list[Matrices]:
        """At each point of the scales. `sites` are the elements of the predictors to keep."""
        size = sum(map(prod, self.latents.values()))
        log_priors, slopes, predictors = self(scales, _FAR * np.eye(size + 1, size, k=-1))
        found = []
        for log_prior, slope, predictor in zip(log_priors, slopes, predictors, strict=True):
            predictor = predictor[:, sites]
            curvature = (slope[1:] - slope[0]) / _FAR
            columns = (predictor[1:] - predictor[0]) / _FAR
            found.append(
                Matrices(
                    log_height=log_prior[0],
                    slope=slope[0],
                    effect_slope=curvature[-1],
                    precision=-curvature[:-1],
                    offset=predictor[0],
                    design=columns[:-1].T,
                    loading=columns[-1],
                )
            )
        return found


def end_to_end(draws: dict[str, Array], parameters: Iterable[Any]) -> Array:
    """The draws of these parameters as points, by draw and coordinate."""
    count = len(next(iter(draws.values())))
    pieces = (draws[each.name].reshape(count, -1) for each in parameters)
    return np.hstack([np.empty((count, 0)), *pieces])
