"""Many areas against the overall effect: as a table, in order, and on maps that are filled or of points."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure

from bayes_epi.outputs.drawing import BLUE, GREEN, new_figure, zero_line
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import QUANTILES

# An area clearly differs from the overall effect beyond this probability.
CLEAR = 0.95
PANEL_INCHES = 4.2
# With more areas than this, borders would hide the colours, and a PDF holds a picture of them.
MOST_BORDERED = 1500


@dataclass(frozen=True)
class Layer:
    values: pd.Series
    """By area."""
    label: str
    title: str = ""
    centre: float | None = None
    """Of a scale that diverges from it."""
    half_range: float | None = None

    @classmethod
    def of_probability(cls, values: pd.Series, title: str = "") -> "Layer":
        return cls(values, "Probability of exceeding the overall effect", title, centre=0.5, half_range=0.5)


def against_overall(findings: Findings, quantity: str, overall: str, curves: np.ndarray) -> pd.DataFrame:
    """The summary of the sites' `quantity`, with each row's probability of exceeding the `overall` one.

    `curves` numbers each site's overall curve, where there are several.
    """
    posterior, rows = findings.posterior["posterior"].to_dataset(), findings.rows(quantity)
    shape, shares = (posterior.sizes["draw"], -1, len(rows) // len(curves)), []
    for chain in range(posterior.sizes["chain"]):
        own, pooled = (posterior[name][chain].to_numpy().reshape(shape) for name in (quantity, overall))
        shares.append((own > pooled[:, curves]).mean(0).ravel())
    table = rows[["mean", "sd", *QUANTILES, "prob_positive"]].reset_index(drop=True)
    return table.assign(prob_above_overall=np.mean(shares, 0))


def has_map(findings: Findings) -> bool:
    return "constant_data" in findings.posterior and "outline_vertex" in findings.posterior["constant_data"]


def area_maps(findings: Findings, rows: Sequence[Sequence[Layer]]) -> Figure:
    arrays = findings.posterior["constant_data"]
    vertices, sizes = arrays["outline_vertex"].to_numpy(), arrays["outline_size"].to_numpy()
    owners, rings = (
        arrays["area"].to_numpy()[arrays["outline_area"].to_numpy()],
        np.split(vertices, sizes.cumsum()[:-1]),
    )
    width, height = np.ptp(vertices, axis=0)
    shape = np.clip(height / width if width else 1, 0.4, 1.5)
    figure = new_figure(PANEL_INCHES * len(rows[0]) + 0.4, (PANEL_INCHES * shape + 1) * len(rows))
    panels = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for axes, layer in zip(panels.ravel(), (layer for row in rows for layer in row), strict=True):
        drawn = _draw(axes, rings)
        drawn.set_array(layer.values.reindex(owners).to_numpy(float))
        drawn.set_cmap("viridis" if layer.centre is None else "RdBu_r")
        drawn.set_norm(Normalize() if layer.centre is None else CenteredNorm(layer.centre, layer.half_range))
        figure.colorbar(drawn, ax=axes, label=textwrap.fill(layer.label, 55), location="bottom", shrink=0.8, pad=0.02)
        axes.set(aspect=1, title=layer.title)
        axes.set_axis_off()
    return figure


def ranked_intervals(groups: Mapping[str, np.ndarray], overall: np.ndarray, label: str) -> Figure:
    """A panel for each group's `[3, area]` limits and medians. `overall` is `[3, group]`."""
    figure = new_figure(7, 0.6 + 2.9 * len(groups))
    panels = figure.subplots(len(groups), squeeze=False, sharey=True)[:, 0]
    for axes, (name, values), (low, middle, high) in zip(panels, groups.items(), overall.T, strict=True):
        ordered, rank = values[:, np.argsort(values[1], kind="stable")], np.arange(1, values.shape[1] + 1)
        zero_line(axes.axhline)
        axes.fill_between(rank, ordered[0], ordered[2], step="mid", color=BLUE, alpha=0.25, linewidth=0)
        axes.plot(rank, ordered[1], color=BLUE, label="Each area")
        axes.axhspan(low, high, color=GREEN, alpha=0.18, linewidth=0)
        axes.axhline(middle, color=GREEN, linewidth=1, label="Overall")
        axes.set(title=name, ylabel=textwrap.fill(label, 40), xlabel="Rank of the area")
    panels[0].legend(loc="upper left", ncols=2)
    return figure


def _draw(axes: Axes, rings: list[np.ndarray]) -> Collection:
    is_many = len(rings) > MOST_BORDERED
    if all(len(ring) == 1 for ring in rings):
        (east, north), size = np.concatenate(rings).T, min(25_000 / len(rings), 80)
        return axes.scatter(east, north, s=size, edgecolors="0.5", linewidths=0.2, rasterized=is_many)
    polygons = PolyCollection(rings, edgecolors="face" if is_many else "0.5", linewidths=0.15, rasterized=is_many)
    axes.add_collection(polygons)
    axes.autoscale_view()
    return polygons
