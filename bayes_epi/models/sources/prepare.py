"""From settings to an analysis. Nothing is sampled here: the search and the choice of candidate wait for the run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
import xarray as xr

from bayes_epi.data.design import Design
from bayes_epi.data.formula import names_in
from bayes_epi.data.joined import join_tables
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import Note, counted
from bayes_epi.models.base import Analysis
from bayes_epi.models.sources.candidates import read_candidates
from bayes_epi.models.sources.layers import Layer
from bayes_epi.models.sources.model import Labels, SourcesModel, profile_prior
from bayes_epi.models.sources.network import read_network
from bayes_epi.models.sources.observations import observations_of
from bayes_epi.models.sources.outcome import read_health
from bayes_epi.models.sources.readings import Readings
from bayes_epi.models.sources.sampler import Receptor
from bayes_epi.models.sources.settings import SourcesSettings, SpeciesData
from bayes_epi.models.sources.species import Species, read_species, species_columns, species_notes

# Joined tables keep this many days before the first sample, for the confounders' own lags.
LEAD_DAYS = 31


def prepare(settings: SourcesSettings, device: torch.device) -> Analysis:
    data, main = settings.data, load_table(settings.data)
    table, digests, notes = join_tables(main, data.site, data.date or "", data.join, LEAD_DAYS, settings.lag)
    design = Design(settings.confounders, table, "confounders", data.date, intercept=True)
    confounders = [name for factor in design.formula.factors for name in names_in(factor)]
    species = read_species(table, species_columns(main, data, confounders), settings)
    patterns, candidate_notes = read_candidates(settings, species)
    notes += species_notes(species) + candidate_notes
    digests |= {"data.path": main.digest} | species.digests
    layers: list[Layer] = []
    health, labels = None, Labels(species.names, _samples(table, species.rows, data))
    if data.outcome:
        health, health_notes = read_health(table, design, species.rows, settings, device)
        notes += health_notes
    elif len(species.rows) < len(table):
        notes.append(Note(f"Left out {counted(len(table) - len(species.rows), 'row')} with no value for any species."))
    if data.site:
        network, layers, network_digests = read_network(table, labels.samples, settings, device)
        labels, people_notes = _with_people(Labels(species.names, labels.samples, network), settings, digests)
        notes += [Note(f"{counted(len(network.places), 'monitor')}. {network.grid.describe()}"), *people_notes]
        digests |= network_digests
    first = profile_prior(next(iter(patterns.values())), settings, device)
    base = Receptor(_readings(species, settings, device), first, settings.is_nonnegative, health, layers)
    places = {"place": (("monitor", "axis"), labels.network.places.cpu().numpy())} if labels.network else {}
    model = SourcesModel(base, patterns, labels, settings)
    observations = observations_of(health, labels.samples, settings.lag) if health else None
    return Analysis(model, digests, notes, {"data_used": species.accounts()}, xr.Dataset(places), observations)


def _readings(species: Species, settings: SourcesSettings, device: torch.device) -> Readings:
    amounts, censored = (torch.tensor(array, device=device)[None] for array in (species.amounts, species.censored))
    uncertainty = None if species.uncertainty is None else amounts.new_tensor(species.uncertainty)[None]
    return Readings.of(amounts, uncertainty, censored, centred=not settings.is_nonnegative)


def _samples(table: Table, rows: np.ndarray, data: SpeciesData) -> pd.DataFrame:
    if not data.date:
        return pd.DataFrame({"row": table.cells.index[rows]})
    sampled, order = table.rows(np.isin(np.arange(len(table)), rows)), rows.argsort().argsort()
    site = {"site": sampled.labels(data.site)[order]} if data.site else {}
    return pd.DataFrame(site | {"date": sampled.dates(data.date)[order].astype(str)})


def _with_people(labels: Labels, settings: SourcesSettings, digests: dict[str, str]) -> tuple[Labels, list[Note]]:
    if not (settings.predict and labels.network):
        return labels, []
    table = load_table(settings.predict)
    (people, notes), digests["predict.path"] = labels.network.read_people(table, *[settings.predict] * 2), table.digest
    text = f"No prediction for {counted((~people.complete).sum(), 'row')} that lack a coordinate or a sampled day."
    return replace(labels, people=people), notes + [Note(text, warning=True)] * (not people.complete.all())
