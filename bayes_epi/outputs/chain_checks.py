"""The tables and figures that judge the chains, for every model. All are made from posterior.nc."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from bayes_epi.diagnostics.gelman_rubin import gelman_rubin, multivariate_gelman_rubin
from bayes_epi.diagnostics.heidelberger_welch import autoregressive_se, heidelberger_welch, spectral_se
from bayes_epi.diagnostics.rao_blackwell import mixture_density, rao_blackwell
from bayes_epi.diagnostics.summary import in_chunks
from bayes_epi.outputs.drawing import BLUE, GREY, ORANGE, new_figure, panel_grid
from bayes_epi.outputs.findings import Findings, Plot

WATCHED = 3
MOST_DENSITIES = 6
MOST_MULTIVARIATE = 40
# coda's own plot starts here too. Below it, a spectrum has too few points to fit.
LEAST_DRAWS = 50
LABELS = ("moment", "chain", "draw")


def chain_tables(findings: Findings, headline: list[str]) -> dict[str, pd.DataFrame]:
    names, tables = findings.summary.index, {}
    draws = torch.cat([_by_row(findings, "posterior", quantity) for quantity in findings.quantities])
    if draws.shape[-2] > 1:
        factors = in_chunks(lambda rows: dict(zip(("factor", "upper"), gelman_rubin(rows), strict=True)), draws)
        together = multivariate_gelman_rubin(draws[names.get_indexer(headline[:MOST_MULTIVARIATE])])
        last = pd.DataFrame({"name": ["multivariate"], "factor": [float(together)]})
        tables["gelman_rubin"] = pd.concat([_frame(factors, name=names), last], ignore_index=True)
    if draws.shape[-1] >= LEAST_DRAWS:
        chains = draws.shape[-2]
        labels = {"name": names.repeat(chains), "chain": np.tile(np.arange(chains), len(names))}
        tables["heidelberger_welch"] = _frame(in_chunks(_single_chains, draws.flatten(0, 1)[:, None]), **labels)
    if known := _with_conditionals(findings):
        tables["rao_blackwell"] = pd.concat([_rao_blackwell_rows(findings, name) for name in known], ignore_index=True)
    return tables


def chain_plots(findings: Findings) -> dict[str, Plot]:
    sizes = findings.posterior["posterior"].sizes
    caption = "Traces after warm-up, one colour a chain: the first quantity, and those with the least effective sizes."
    plots = {"traces": Plot(partial(_traces, findings), caption)}
    if sizes["chain"] > 1 and sizes["draw"] > LEAST_DRAWS:
        caption = "The Gelman-Rubin factor of the draws so far, with its 97.5% limit dashed. Both should settle at 1."
        plots["gelman_rubin"] = Plot(partial(_scale_reduction, findings), caption)
    if _with_conditionals(findings):
        caption = "Rao-Blackwellised posterior densities, over histograms of the draws."
        plots["densities"] = Plot(partial(_densities, findings), caption)
    return plots


def _by_row(findings: Findings, group: str, quantity: str) -> Tensor:
    """`[row of the summary, chain, draw]`, with the moment first for conditionals."""
    variable = findings.posterior[group].to_dataset()[quantity]
    values = torch.from_numpy(variable.transpose(..., *LABELS, missing_dims="ignore").to_numpy())
    return values.reshape(-1, *values.shape[-3 if "moment" in variable.dims else -2 :]).movedim(0, -3)


def _one_row(findings: Findings, group: str, name: str) -> Tensor:
    quantity = name.partition("[")[0]
    return _by_row(findings, group, quantity)[..., findings.rows(quantity).index.get_loc(name), :, :]


def _frame(columns: dict[str, Tensor], **labels: object) -> pd.DataFrame:
    return pd.DataFrame(labels | {name: values.numpy() for name, values in columns.items()})


def _single_chains(rows: Tensor) -> dict[str, Tensor]:
    draws = rows[:, 0]
    errors = {"spectral_se": spectral_se(draws), "autoregressive_se": autoregressive_se(draws)}
    return errors | heidelberger_welch(draws)


def _with_conditionals(findings: Findings) -> list[str]:
    known = findings.posterior["conditional"].data_vars if "conditional" in findings.posterior else ()
    return [quantity for quantity in findings.quantities if quantity in known]


def _rao_blackwell_rows(findings: Findings, quantity: str) -> pd.DataFrame:
    rows = findings.rows(quantity)
    table = _frame(in_chunks(rao_blackwell, *_by_row(findings, "conditional", quantity)), name=rows.index)
    return table.assign(plain_mcse_mean=rows["mcse_mean"].to_numpy())


def _watched(findings: Findings) -> list[str]:
    summary = findings.summary
    return [summary.index[0], *summary["ess_bulk"][1:].sort_values(na_position="first").index[: WATCHED - 1]]


def _traces(findings: Findings) -> Figure:
    names = _watched(findings)
    figure = new_figure(8, 1.5 * len(names) + 0.8, margins=(0.9, 0.3, 0.5))
    panels = figure.subplots(len(names), sharex=True, squeeze=False, gridspec_kw={"hspace": 0.35})[:, 0]
    for axes, name in zip(panels, names, strict=True):
        chains = _one_row(findings, "posterior", name)[:8].numpy()
        shown = np.arange(0, chains.shape[1], chains.shape[1] // 500 + 1)
        axes.plot(shown, chains[:, shown].T, linewidth=0.4, alpha=0.7)
        axes.set_title(name, loc="left", fontsize=9, y=1)
    panels[-1].set_xlabel("Draw")
    return figure


def _scale_reduction(findings: Findings) -> Figure:
    names = _watched(findings)
    draws = torch.stack([_one_row(findings, "posterior", name) for name in names])
    ends = np.unique(np.linspace(LEAST_DRAWS, draws.shape[-1], 30).astype(int))
    factors = torch.stack([torch.stack(gelman_rubin(draws[..., :end])) for end in ends], -1).numpy()
    figure, panels = panel_grid(names, "Draws from each chain")
    for index, axes in enumerate(panels):
        axes.axhline(1, color=GREY, linewidth=0.6)
        axes.plot(ends, factors[0, index], color=BLUE)
        axes.plot(ends, factors[1, index], color=ORANGE, linestyle="--")
    return figure


def _densities(findings: Findings) -> Figure:
    rows = findings.rows(_with_conditionals(findings)[0])[:MOST_DENSITIES]
    figure, panels = panel_grid(list(rows.index), "Value")
    for axes, (name, row) in zip(panels, rows.iterrows(), strict=True):
        margin = (row["q97.5"] - row["q2.5"]) / 2
        points = np.linspace(row["q2.5"] - margin, row["q97.5"] + margin, 161)
        draws = _one_row(findings, "posterior", name).flatten().numpy()
        axes.stairs(np.histogram(draws, points[::4])[0] / len(draws) / (points[4] - points[0]), points[::4], fill=True)
        axes.patches[0].set_alpha(0.2)
        mean, sd = _one_row(findings, "conditional", name)
        axes.plot(points, mixture_density(mean, sd, torch.from_numpy(points)).numpy(), color=BLUE)
        axes.set_yticks([])
    return figure
