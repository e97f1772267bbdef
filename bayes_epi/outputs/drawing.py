"""What the figures share. They never touch pyplot, so no display is needed and a user's settings stay theirs."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
PALETTE = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "o^sDvP*"
DPI = 150
MOST_LABEL = 40
# For Chinese, Japanese and Korean names, which matplotlib's own font lacks.
_WIDE_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic", "WenQuanYi Zen Hei")


@contextmanager
def house_style() -> Iterator[None]:
    style: dict[Any, Any] = {
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.prop_cycle": cycler(color=PALETTE),
        "font.family": _fonts(),
        "font.size": 9,
        "legend.frameon": False,
        "text.parse_math": False,  # a site's name is text, dollar signs and all
        "text.usetex": False,
    }
    with matplotlib.rc_context(style):
        yield


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed)]


class _Figure(Figure):
    """Keeps its style when a user saves it, and shows itself in a notebook that has not imported pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with house_style(), matplotlib.rc_context({"pdf.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return _saved(self, format="png", dpi=100)


def new_figure(width: float, height: float, margins: tuple[float, float, float] | None = None) -> Figure:
    """`margins` are the left, top and bottom in inches. They spare figures with many labels a slow layout pass."""
    if margins is None:
        return _Figure((width, height), layout="constrained")
    figure = _Figure((width, height))
    left, top, bottom = margins
    figure.subplots_adjust(left / width, bottom / height, 1 - 0.2 / width, 1 - top / height)
    return figure


def shortened(name: str, most: int = MOST_LABEL) -> str:
    """Both ends are kept, since names often differ only at one."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def panel_grid(titles: Sequence[str], label: str) -> tuple[Figure, list[Axes]]:
    """Small titled panels, three to a row, with one label under them all."""
    columns = min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    figure = new_figure(max(2.9 * columns, 4.5), 2 * rows + 0.7, margins=(0.7, 0.35, 0.65))
    grid = figure.add_gridspec(rows, columns, hspace=0.45, wspace=0.3)
    panels = [figure.add_subplot(grid[index]) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(shortened(title), loc="left", fontsize=9, y=1)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)  # a multiplier would sit on the title
    figure.supxlabel(label, fontsize=9)
    return figure, panels


def as_png(figure: Figure, dpi: int = DPI) -> bytes:
    return _saved(figure, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})


def as_pdf(figure: Figure) -> bytes:
    """For a figure that has been drawn, and so is laid out. Type 3 fonts take a fifth of the time of TrueType."""
    figure.set_layout_engine(None)
    with matplotlib.rc_context({"pdf.fonttype": 3}):
        return _saved(figure, format="pdf", dpi=DPI, metadata={"CreationDate": None})


def _saved(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with house_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # it shows as a box, which is warning enough
        Figure.savefig(figure, buffer, **options)
    return buffer.getvalue()


def percent(log_ratio: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 100 * np.expm1(log_ratio)


def zero_line(draw: Callable[..., object]) -> None:
    draw(0, color=GREY, linewidth=0.6)


def interval_plot(names: Sequence[str], series: Mapping[str, np.ndarray], label: str, null: float = 0) -> Figure:
    """A row for each name. Each series is `[3, name]`: a lower limit, a middle and an upper limit."""
    places, count = -np.arange(len(names)), len(series)
    figure = new_figure(7, min(len(names) * (0.14 * count + 0.2), 40) + 1.3)
    axes = figure.subplots()
    axes.axvline(null, color=GREY, linewidth=0.6)
    for index, (name, values) in enumerate(series.items()):
        rows, colour = places - 0.8 * (index - (count - 1) / 2) / count, PALETTE[index % len(PALETTE)]
        axes.hlines(rows, values[0], values[2], color=colour)
        axes.plot(values[1], rows, MARKERS[index % len(MARKERS)], color=colour, markersize=4, label=name)
    axes.set_yticks(places, [shortened(name, 60) for name in names])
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
            axes.pcolormesh(cells.columns, cells.index, cells, cmap=colours, norm=norm, rasterized=True),
            ax=axes,
            label=name,
        )
        axes.plot(*places.T, "o", markersize=3, color="black", markerfacecolor="white", markeredgewidth=0.6)
        axes.set(xlabel=east, ylabel=north, aspect=aspect)
    return figure
