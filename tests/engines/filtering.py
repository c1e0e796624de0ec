"""The likelihood of a random walk's outcomes, by a forward filter on a dense grid of levels."""

import numpy as np
from scipy import interpolate, special, stats

# Wide enough that a walk does not wrap round, and finer than any one outcome's likelihood.
LEVELS = {
    "binary": np.linspace(-64, 64, 2048, endpoint=False),
    "count": np.linspace(-16, 16, 2048, endpoint=False),
}
KNOTS = np.linspace(-3, 3, 31)


def log_likelihoods(family, outcome, level):
    if family == "binary":
        return outcome * level - np.logaddexp(0, level)
    return outcome * level - np.exp(level) - special.gammaln(outcome + 1)


def walk_logs(experiment, data, effects):
    """Of `Switchback` with a walk, by dataset and effect. A step is a product of transforms."""
    levels = LEVELS[experiment.family]
    scores = np.arange(-4.5, 4.6, 0.3)
    scales = experiment.scale * np.exp(0.4 * scores)[:, None, None]
    frequencies = 2 * np.pi * np.fft.rfftfreq(len(levels), levels[1] - levels[0])
    step = np.exp(-((scales * frequencies) ** 2) / 2)
    start = stats.norm.pdf(levels, experiment.baseline, np.hypot(0.5, 0.5))
    found = []
    for outcomes in data:
        belief = np.tile(start / start.sum(), (len(scores), len(KNOTS), 1))
        logs = np.zeros(belief.shape[:2]) + np.log(0.3 * stats.norm.pdf(scores))[:, None]
        for outcome, live in zip(outcomes, experiment.live, strict=True):
            own = log_likelihoods(experiment.family, outcome, levels + KNOTS[:, None] * live)
            belief *= np.exp(own - own.max())
            total = belief.sum(axis=2) + 1e-300
            logs += np.log(total) + own.max()
            belief = np.fft.irfft(np.fft.rfft(belief / total[..., None]) * step)
            belief[belief < 1e-15] = 0  # only the transform's rounding
        found.append(interpolate.CubicSpline(KNOTS, special.logsumexp(logs, axis=0))(effects))
    return np.array(found)
