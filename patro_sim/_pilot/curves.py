"""The whole posterior of one real experiment, as curves to draw."""

import json
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.decision import Decision


@dataclass(frozen=True)
class DecisionCurves:
    """Densities between `edges`, which carry only the mass that is not at `atoms`."""

    edges: Array
    cdf: Array  # the posterior's, at the edges
    posterior: Array
    prior: Array
    likelihood: Array | None
    atoms: Array  # by column: the place, its prior probability and its posterior probability
    mean: float
    break_even: float
    label: str

    @classmethod
    def of(cls, decision: Decision) -> "DecisionCurves":
        seen, posterior = decision.observation, decision.found.inference.believed
        firm = seen.study.firm
        break_even = float(decision.found.inference.belief[1].break_even[0])
        ends = [float(posterior.quantile(level)[0]) for level in (0.001, 0.999)]
        width = np.ptp(ends) or 4 * firm.se
        # What lies far off would squeeze the posterior to a line.
        others = np.array([break_even, seen.effect - 2.5 * seen.se, seen.effect + 2.5 * seen.se])
        ends += list(others[np.abs(others - decision.bayes.mean) < 5 * width])
        room = 0.08 * (np.ptp(ends) or width)
        sampled = np.isfinite(posterior.effective_draws[0])
        edges = np.linspace(min(ends) - room, max(ends) + room, 51 if sampled else 401)
        middles = (edges[1:] + edges[:-1]) / 2
        step = edges[1] - edges[0]
        cdf = np.array([posterior.cdf(edge[None])[0] for edge in edges])

        atoms = np.zeros((3, 0))
        likelihood = None
        if firm.prior is None:
            draws = firm.prior_draws if firm.generative else np.array([np.inf])
            prior = gaussian_filter1d(np.histogram(draws, edges)[0] / len(draws) / step, 2)
        else:
            prior = np.exp(firm.prior.log_density(middles))
            if curve := decision.likelihood:
                logs = curve.at(np.append(middles, curve.centre))[0]
                height = stats.t.pdf(0, seen.df) / curve.se[0]
                likelihood = height * np.exp(logs[:-1] - logs.max())
            for place in {at for _, at in firm.prior.atoms if edges[0] < at < edges[-1]}:
                before = sum(weight for weight, at in firm.prior.atoms if at == place)
                after = posterior.cdf(np.array([place])) - posterior.cdf(
                    np.array([place]), strict=True
                )
                atoms = np.column_stack([atoms, [place, before, after[0]]])
        mass = np.diff(cdf)
        np.subtract.at(mass, np.searchsorted(edges, atoms[0]) - 1, atoms[2])
        traits = decision.cell.traits
        unit = traits.link.effect if traits.link else "% lift" * traits.in_percent
        label = f"Effect ({unit})" if unit else "Effect"
        density = np.maximum(mass, 0) / step
        mean = decision.bayes.mean
        return cls(edges, cdf, density, prior, likelihood, atoms, mean, break_even, label)

    def to_json(self) -> str:
        return json.dumps(vars(self), default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "DecisionCurves":
        fields = json.loads(text)
        arrays = {key: np.array(value) for key, value in fields.items() if isinstance(value, list)}
        return cls(**fields | arrays)
