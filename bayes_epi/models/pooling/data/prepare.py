"""From settings to an analysis: read the estimates, and say which were used."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from bayes_epi.data.cautions import require_own_column
from bayes_epi.data.coordinates import read_places
from bayes_epi.data.groups import Levels, rank_with_groups
from bayes_epi.data.neighbours.read import read_neighbours
from bayes_epi.data.sites import Covariates, SiteDesign, SiteFacts, first_faults, left_out_notes
from bayes_epi.errors import InputError, Note, counted, listing
from bayes_epi.models.base import Analysis
from bayes_epi.models.pooling.curve_model import CurvePoolingModel
from bayes_epi.models.pooling.data.averages import read_averages, stratum_weights
from bayes_epi.models.pooling.data.columns import covariate_facts
from bayes_epi.models.pooling.data.estimates import Estimates, read_table
from bayes_epi.models.pooling.data.lag_runs import read_run
from bayes_epi.models.pooling.data.new_sites import StudiedSites, read_predictions
from bayes_epi.models.pooling.model import PoolingModel
from bayes_epi.models.pooling.report.references import fixed_effect_table, quadrature_table, reml_table
from bayes_epi.models.pooling.settings import PoolingSettings
from bayes_epi.ops.space import distances
from bayes_epi.outputs.methods import scaled_prior_notes
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.parts.priors.besag import BesagField
from bayes_epi.parts.priors.covariance import HalfNormalCovariance, ShrinkageCovariance
from bayes_epi.parts.priors.propriety import check_propriety

MOST_SPATIAL_EFFECTS = 3000


def prepare(settings: PoolingSettings, device: torch.device) -> Analysis:
    analysis = read_analysis(settings, device)
    model = analysis.model
    assert isinstance(model, PoolingModel)
    tables = {"reml": reml_table(model), "fixed_effect": fixed_effect_table(model)}
    is_spatial = model.spatial or model.areas
    if model.effects == 1 and not is_spatial and not model.nesting and not isinstance(model, CurvePoolingModel):
        tables["quadrature"] = quadrature_table(model)
    notes, (_, converged) = [], model.reml
    if not converged:
        notes.append(Note("The REML search did not converge, so do not report reml.csv.", warning=True))
    if is_spatial:
        notes.append(Note("reml.csv takes the sites as independent, with no spatial correlation."))
    return replace(analysis, tables=analysis.tables | tables, notes=analysis.notes + notes)


def read_analysis(settings: PoolingSettings, device: torch.device) -> Analysis:
    """The model and its table of the data used, with none of the reference fits."""
    data, read = settings.data, _read_estimates(settings)
    facts = SiteFacts.of(list(read.sites), read.table, read.sites, settings.site_data)
    by_site = data.population or data.region or data.place_columns or settings.levels
    if data.is_run_folder and not settings.site_data and by_site:
        raise InputError("A run folder holds no site-level columns. Name a table of them under `site_data`.")
    _check_nesting(settings, read)
    by_row = covariate_facts(read, facts, settings.covariates)
    covariates, levels = Covariates(settings.covariates, by_row), Levels(settings.levels, facts)
    for name in [] if data.is_run_folder or settings.site_data else read.outcomes:
        errors = data.variance or data.se or data.covariance or []
        require_own_column(read.table, name, {"covariates": covariates.names, "data: the errors": errors})
    places = (
        read_places(facts.by_site(data.place_columns), data) if data.place_columns else np.zeros((len(read.sites), 0))
    )
    unplaced = ["it has no coordinates." if np.isnan(place).any() else "" for place in places]
    faults = first_faults(read.faults, covariates.faults, levels.faults, unplaced)
    data_used = _data_used(read, settings).assign(left_out=faults)
    notes, used = left_out_notes(data_used.assign(site=read.names), read.table.origin), np.array(faults) == ""
    design, design_notes = covariates.design(used, device)
    between_sites = _between_sites(design, read.sites[used])
    notes += design_notes + _check_prior(settings, between_sites, read)
    groups, group_notes = levels.groups(used, design, read.sites[used])
    if read.strata is not None:
        groups = groups.around(data.site or "site", list(read.sites[used]))
    predictions, digests = None, {"data.path": read.table.digest} | facts.digests
    if settings.predict:
        studied = StudiedSites(by_row.by_site(covariates.names).rows(used), design, groups)
        predictions, digests["predict.path"], new_notes = read_predictions(settings, studied)
        group_notes += new_notes
    labels = {"site": list(read.names[used]), "outcome": read.outcomes}
    averages, average_notes = read_averages(replace(facts, sites=list(read.sites[used])), data)
    if read.strata is not None and between_sites.terms < design.terms:
        averages = replace(averages, strata=stratum_weights(read.strata[used]))
    apart = _distances(torch.tensor(places[used], device=device), settings, read.effects)
    constants, field = (
        xr.Dataset(_constants(read, used, places, settings), labels, {"link": settings.chosen_link}),
        None,
    )
    if settings.neighbours:
        graph, of_graph = read_neighbours(settings.neighbours, labels["site"], set(read.sites[~used]))
        field, digests, notes = BesagField(graph.adjacency, device), digests | of_graph, notes + graph.notes()
        constants = constants.merge(graph.stored(), combine_attrs="no_conflicts")
    parts = (labels, design, averages, apart, groups, predictions, field)
    if read.curves:
        model: PoolingModel = CurvePoolingModel(settings, read.curves.among(used), device, *parts)
        constants = constants.merge(read.curves.among(used).stored(), combine_attrs="no_conflicts")
    else:
        values, covariance = (torch.tensor(x[used], device=device)[None, None] for x in (read.values, read.covariance))
        model = PoolingModel(settings, values, covariance, *parts)
    notes += _size_notes(model) + group_notes
    notes += read.notes + average_notes + _prior_notes(model)
    return Analysis(model, digests, notes, {"data_used": data_used}, constants)


def _read_estimates(settings: PoolingSettings) -> Estimates:
    data = settings.data
    if not data.is_run_folder:
        return read_table(data, settings.link)
    assert isinstance(data.path, Path)
    read = read_run(RunFolder(data.path), data)
    if read.curves and (settings.increment != 1 or settings.link == "identity"):
        raise InputError("The run's curves are log ratios at levels of exposure. Leave out `increment` and `link`.")
    return read


def _check_nesting(settings: PoolingSettings, read: Estimates) -> None:
    if not settings.levels and read.strata is None:
        return
    cause = "`levels`" if settings.levels else "several rows for a site"
    if settings.data.place_columns or settings.neighbours:
        given = "`neighbours`" if settings.neighbours else "the coordinates"
        raise InputError(f"Spatial correlation cannot be fitted with {cause}. Leave out {given}.")
    if settings.sampler.method == "everson_morris":
        raise InputError(f"sampler.method everson_morris cannot fit {cause}. Use gibbs.")


def _between_sites(design: SiteDesign, sites: np.ndarray) -> SiteDesign:
    """The shape of what bears on A: a row a site, and as many terms as do not vary within sites."""
    members, labels = pd.factorize(sites)
    if len(labels) == len(sites):
        return design
    within = rank_with_groups(design.columns[0, 0].cpu().numpy(), members) - len(labels)
    return replace(design, columns=design.columns[..., : len(labels), : design.terms - within])


def _size_notes(model: PoolingModel) -> list[Note]:
    groups, rows = model.groups, len(model.labels["site"])
    units = counted(rows, "site")
    if model.has_strata:
        units = f"{counted(rows, 'row')} at {counted(len(groups.labels[-1]), 'site')}"
    sizes = zip(model.settings.levels, groups.labels, strict=False)
    within = "".join(f", in {len(labels)} groups of '{level}'" for level, labels in reversed(list(sizes)))
    notes = [Note(f"Pooling {counted(model.effects, 'estimate')} from each of {units}{within}.")]
    if model.has_strata:
        text = "A site's rows share its departure, and their sampling errors were taken as independent."
        notes.append(Note(text, topic="method"))
        if not model.averages.strata and rows > len(groups.labels[-1]):
            name = model.settings.data.stratum or "stratum"
            notes.append(
                Note(f"A site's rows all estimate one effect. To let them differ, add C({name}) to `covariates`.")
            )
    return notes


def _data_used(read: Estimates, settings: PoolingSettings) -> pd.DataFrame:
    columns = {"site": read.sites} | ({} if read.strata is None else {"stratum": read.strata})
    for index, outcome in enumerate(read.outcomes):
        label = f"[{outcome}]" if len(read.outcomes) > 1 or read.curves else ""
        variance = read.covariance[:, index, index]
        columns[f"estimate{label}"] = settings.increment * read.values[:, index]
        columns[f"se{label}"] = settings.increment * np.sqrt(np.where(variance > 0, variance, np.nan))
    return pd.DataFrame(columns)


def _constants(read: Estimates, used: np.ndarray, places: np.ndarray, settings: PoolingSettings) -> dict[str, tuple]:
    variables = {
        "estimate": (("site", "outcome"), settings.increment * read.values[used]),
        "covariance": (("site", "outcome", "other_outcome"), settings.increment**2 * read.covariance[used]),
    }
    return variables | ({"place": (("site", "axis"), places[used])} if places.size else {})


def _check_prior(settings: PoolingSettings, design: SiteDesign, read: Estimates) -> list[Note]:
    prior, outcomes, origin = settings.prior, read.effects, read.table.origin
    if design.columns.shape[-2] <= design.terms:
        raise InputError(
            f"{origin}: pooling needs more sites than the mean has terms, and there is "
            f"{counted(design.columns.shape[-2], 'site')} for {design.terms}. Give more sites, or fewer covariates."
        )
    for key, scale in {"scale": prior.scale, "level_scale": prior.level_scale}.items():
        if scale is not None and len(scale) not in (1, outcomes):
            raise InputError(f"prior.{key}: give one number, or one for each of the {counted(outcomes, 'outcome')}.")
    if prior.kind == "half_normal":
        return []
    return check_propriety(prior.kind, design, outcomes, "outcome", origin, "prior.kind half_normal")


def _distances(places: Tensor, settings: PoolingSettings, outcomes: int) -> Tensor | None:
    if not places.numel():
        return None
    if len(places) * outcomes > MOST_SPATIAL_EFFECTS:
        raise InputError(
            f"Spatial correlation takes up to {MOST_SPATIAL_EFFECTS:,} site effects, and there are "
            f"{len(places) * outcomes:,}. Give the coordinates under `neighbours`, which takes any number."
        )
    apart = distances(places, places, settings.data.on_sphere)
    if not apart.any():
        raise InputError("Every site has the same coordinates, so there is no spatial pattern. Check them.")
    return apart


def _prior_notes(model: PoolingModel) -> list[Note]:
    clauses, prior = [], model.covariance_prior
    if isinstance(prior, HalfNormalCovariance) and model.settings.prior.scale is None:
        scales = listing((f"{scale:.3g}" for scale in prior.scale.flatten().tolist()), most=30)
        of = " of each of the curve's orthonormal components" if isinstance(model, CurvePoolingModel) else ""
        clauses.append(f"the between-site SD{of} had a half-normal prior with scale {scales}")
    outermost, given = model.tier_priors[0], model.settings.prior.level_scale or model.settings.prior.scale
    if model.settings.levels and isinstance(outermost, HalfNormalCovariance) and given is None:
        scales = listing((f"{scale:.3g}" for scale in outermost.scale.flatten().tolist()), most=30)
        clauses.append(f"each level's SD had a half-normal prior with scale {scales}")
    if isinstance(prior, ShrinkageCovariance):
        variances = listing((f"{value:.3g}" for value in prior.reference[0, 0].diagonal().tolist()), most=30)
        clauses.append(f"the prior on the between-site covariance took a typical sampling variance of {variances}")
    if model.spatial:
        low, high = model.spatial.log_ranges.exp().tolist()
        unit = " km" if model.settings.data.on_sphere else ""
        clauses.append(
            f"the range of the spatial correlation had a log-uniform prior from {low:.4g} to {high:.4g}{unit}"
        )
    return scaled_prior_notes(clauses)
