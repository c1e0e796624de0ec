"""The raw estimates of several effects, beside their posteriors."""

import json
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import stdtrit

from patro_sim._report.common import style
from patro_sim._report.pages import Plot

_MOST_ROWS = 60
_WIDER = 1.6  # than other figures, since it has the page to itself
_LABEL_WIDTH, _LABEL_LINES = 46, 2


def plots(result: xr.Dataset) -> dict[str, Plot]:
    count = len(json.loads(result.attrs["quantiles"]))
    caption = (
        "Points are medians, thick lines hold half the probability, and thin ones 95%. An estimate "
        "that stands out is partly luck, so its posterior lies nearer the rest."
    )
    caption += f" These are the {_MOST_ROWS} of highest expected gain." * (count > _MOST_ROWS)
    return {"forest": Plot("Estimates and posteriors", caption, partial(_forest, result))}


def _forest(result: xr.Dataset) -> Figure:
    from patro_sim._report.common import arviz_figures  # slow to import

    kind = "variant" if "variant" in result.dims else "segment"
    effect, se, df, gain = (
        result[f"{kind}_{name}"].values.reshape(-1, 1)
        for name in ("effect", "se", "df", "expected_gain")
    )
    posterior = np.array(json.loads(result.attrs["quantiles"]))
    levels = (np.arange(posterior.shape[1]) + 0.5) / posterior.shape[1]
    quantiles = {"posterior": posterior}
    if np.isfinite(effect).all():
        quantiles["data alone"] = effect + se * stdtrit(np.nan_to_num(df, nan=np.inf), levels)
    index = result[f"{kind}_effect"].to_series().index
    names = [": ".join(name) if isinstance(name, tuple) else name for name in index]
    shown = np.sort(np.argsort(-gain[:, 0], stable=True)[:_MOST_ROWS])
    labels = [style.plain_text(names[k], _LABEL_WIDTH, _LABEL_LINES) for k in shown]
    unit = result.attrs["effect_unit"]
    figure = arviz_figures.forest(
        {name: values[shown] for name, values in quantiles.items()},
        labels,
        f"Effect ({unit})" if unit else "Effect",
        float(result["break_even"]),
    )
    figure.set_figwidth(_WIDER * style.FIGURE_WIDTH)
    return figure
