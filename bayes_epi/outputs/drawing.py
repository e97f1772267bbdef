"""What the figures share. They never touch pyplot, so no display is needed and a user's settings stay theirs."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
PALETTE = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "o^sDvP*"


def house_style() -> AbstractContextManager:
    return matplotlib.rc_context(
        {
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.prop_cycle": cycler(color=PALETTE),
            "font.size": 9,
            "legend.frameon": False,
            "text.parse_math": False,  # a site's name is text, dollar signs and all
        }
    )


def new_figure(width: float, height: float, margins: tuple[float, float, float] | None = None) -> Figure:
    """`margins` are the left, top and bottom in inches. They spare figures with many labels a slow layout pass."""
    if margins is None:
        return Figure((width, height), layout="constrained")
    figure = Figure((width, height))
    left, top, bottom = margins
    figure.subplots_adjust(left / width, bottom / height, 1 - 0.2 / width, 1 - top / height)
    return figure


def panel_grid(titles: Sequence[str], label: str) -> tuple[Figure, list[Axes]]:
    """Small titled panels, three to a row, with one label under them all."""
    columns = min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    figure = new_figure(max(2.9 * columns, 4.5), 2 * rows + 0.7, margins=(0.7, 0.35, 0.65))
    grid = figure.add_gridspec(rows, columns, hspace=0.45, wspace=0.3)
    panels = [figure.add_subplot(grid[index]) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, loc="left", fontsize=9, y=1)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(4))
    figure.supxlabel(label, fontsize=9)
    return figure, panels


def as_png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    with house_style():
        figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def percent(log_ratio: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 100 * np.expm1(log_ratio)


def zero_line(draw: Callable[..., object]) -> None:
    draw(0, color=GREY, linewidth=0.6)


def interval_plot(names: Sequence[str], series: Mapping[str, np.ndarray], label: str) -> Figure:
    """A row for each name. Each series is `[3, name]`: a lower limit, a middle and an upper limit."""
    places, count = -np.arange(len(names)), len(series)
    figure = new_figure(7, min(len(names) * (0.14 * count + 0.2), 40) + 1.3)
    axes = figure.subplots()
    zero_line(axes.axvline)
    for index, (name, values) in enumerate(series.items()):
        rows, colour = places - 0.8 * (index - (count - 1) / 2) / count, PALETTE[index % len(PALETTE)]
        axes.hlines(rows, values[0], values[2], color=colour)
        axes.plot(values[1], rows, MARKERS[index % len(MARKERS)], color=colour, markersize=4, label=name)
    axes.set_yticks(places, names)
    axes.set(xlabel=label, ylim=(0.4 - len(names), 0.6))
    if count > 1:
        figure.legend(loc="outside upper center", ncols=min(count, 3))
    return figure


def map_plot(grid: pd.DataFrame, places: np.ndarray, label: str, signed: bool = False) -> Figure:
    """`grid` starts with its two coordinates, and has `mean` and `sd`. `places` are marked on both maps."""
    east, north = grid.columns[:2]
    aspect = 1 / math.cos(math.radians(places[:, 1].mean())) if east == "lon" else 1
    shape = aspect * np.ptp(grid[north]) / np.ptp(grid[east])
    figure = new_figure(8, max(13 * shape, 3) + 1) if shape < 0.6 else new_figure(10, min(3.6 * shape, 6) + 0.7)
    panels = figure.subplots(*((2, 1) if shape < 0.6 else (1, 2)))
    layers = [("mean", label, "RdBu_r" if signed else "cividis"), ("sd", "Posterior SD", "viridis")]
    for axes, (column, name, colours) in zip(panels, layers, strict=True):
        cells, norm = (
            grid.pivot(index=north, columns=east, values=column),
            CenteredNorm() if colours == "RdBu_r" else None,
        )
        figure.colorbar(
            axes.pcolormesh(cells.columns, cells.index, cells, cmap=colours, norm=norm), ax=axes, label=name
        )
        axes.plot(*places.T, "o", markersize=3, color="black", markerfacecolor="white", markeredgewidth=0.6)
        axes.set(xlabel=east, ylabel=north, aspect=aspect)
    return figure


def forest_plot(
    sites: Sequence[str], raw: np.ndarray, shrunk: np.ndarray, pooled: np.ndarray | None, label: str
) -> Figure:
    """`raw` and `shrunk` are `[3, site]`, and `pooled` is `[3]`: each a lower limit, a middle and an upper limit."""
    order, places = np.argsort(shrunk[1]), np.arange(len(sites))
    row_height = 0.24 if len(sites) <= 40 else 0.13
    left = 0.3 + 0.07 * min(max(map(len, sites)), 40)
    figure = new_figure(7.5, max(row_height * len(sites), 1) + 1.1, margins=(left, 0.45, 0.6))
    axes = figure.subplots()
    zero_line(axes.axvline)
    if pooled is not None:
        axes.axvspan(pooled[0], pooled[2], color=GREEN, alpha=0.18, linewidth=0, label="Pooled mean")
        axes.axvline(pooled[1], color=GREEN, linewidth=1)
    for values, shift, colour, marker, name in [
        (raw, 0.2, ORANGE, "^", "Site alone"),
        (shrunk, -0.2, BLUE, "o", "Shrunk"),
    ]:
        axes.hlines(places + shift, values[0, order], values[2, order], color=colour, linewidth=0.9)
        axes.plot(values[1, order], places + shift, marker, color=colour, markersize=3, label=name)
    # A few imprecise sites would squeeze the rest into a line, so their intervals run off the edge.
    low, high = np.nanquantile(np.hstack([raw[::2], shrunk[::2, :1]]), [0.1, 0.9], 1).diagonal()
    low, high = min(low, shrunk.min(), 0), max(high, shrunk.max(), 0)
    if np.isfinite(high - low):
        axes.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    axes.set(xlabel=label, yticks=[], ylim=(-0.7, len(sites) - 0.3))
    beside = axes.get_yaxis_transform()
    for place, index in enumerate(order):
        axes.text(-0.01, place, sites[index], transform=beside, ha="right", va="center", fontsize=7)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return figure
