"""The receptor model of Park et al. (2015), as a target for the engine. For sample t of T, and q sources,

    X_t = μ + γ_t P + e_t,    e_tj ~ N(0, σ_j² / w_tj),    P ≥ 0 with preset zeros
    y_t ~ family, with the predictor γ_t β + Z_t η

The symbols are those of the report's Appendix C, whose conditionals for a continuous outcome have no numbers. X_t holds
the species, and the rows of Γ are the contributions γ_t. Z includes the paper's intercept α. The weights w are our own:
they are zero for a missing value, and the paper has w = 1.

The contributions are normal, as in the paper, or nonnegative. Each σ_j² is inverse gamma with the shape a₀ and the
scale b₀ⱼ. The model chooses its candidate and finds its mode when first sampled.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Generator

from bayes_epi.engine.block import Block, State
from bayes_epi.engine.run import Run
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.target import Quantity
from bayes_epi.errors import Note
from bayes_epi.models.base import Model
from bayes_epi.models.sources.data.network import Network
from bayes_epi.models.sources.data.patterns import Pattern
from bayes_epi.models.sources.report.modes import candidates_table, choice_notes, mode_notes, modes_table
from bayes_epi.models.sources.report.surfaces import prediction_tables, stored_surfaces
from bayes_epi.models.sources.report.tables import LatentDraws
from bayes_epi.models.sources.sampler.marginal_likelihood import weigh_all
from bayes_epi.models.sources.sampler.normal import LOCAL
from bayes_epi.models.sources.sampler.receptor import Receptor
from bayes_epi.models.sources.sampler.search import Search, search
from bayes_epi.models.sources.sampler.species_block import ProfilePrior
from bayes_epi.models.sources.settings import SourcesSettings
from bayes_epi.parts.people import People

# Each species is on its own scale. The contributions' prior and the outcome add variables of their own.
STATE = (
    Variable("profiles", "source species", "P, before each row is scaled to sum to 1"),
    Variable("contributions", "source sample", "γ"),
    Variable("mean", "species", "μ, which is zero where contributions are nonnegative"),
    Variable("noise", "species", "σ²"),
    Variable("completed", "species sample", "the readings, with a draw of each that is censored"),
    Variable("pinned.species", "source", "the species that says most of each source"),
    Variable("pinned.step", "source", "the size of the move of that species' σ²"),
)


@dataclass(frozen=True)
class Labels:
    species: list[str]
    samples: pd.DataFrame
    """A row for each sample, with its `date` and `site`, or else its `row`."""
    network: Network | None = None
    people: People | None = None


class SourcesModel(Model):
    def __init__(
        self, base: Receptor, patterns: Mapping[str, Pattern], labels: Labels, settings: SourcesSettings
    ) -> None:
        """`base` has all but the zeros, which each pattern gives."""
        self.base, self.patterns, self.labels, self.settings = base, patterns, labels, settings
        self._searches: dict[str, Search] = {}
        self._latent: tuple[Run, int, LatentDraws] | None = None

    def for_sizing(self) -> Model:
        largest = max(self.patterns.values(), key=lambda pattern: len(pattern.sources))
        return _Unsearched(self.base, {"largest": largest}, self.labels, self.settings)

    def choose(self, remembered: Callable[[Callable[[], Any]], Any]) -> None:
        if len(self.patterns) > 1:
            self.candidates = pd.DataFrame(remembered(lambda: self._weighed().to_dict("list")))

    @cached_property
    def candidates(self) -> pd.DataFrame | None:
        return self._weighed() if len(self.patterns) > 1 else None

    def _weighed(self) -> pd.DataFrame:
        seed, most = self.settings.sampler.seed, self.settings.candidate_draws
        candidates = {name: (self.receptor_of(name), self.found(name)) for name in self.patterns}
        return candidates_table(self.patterns, weigh_all(candidates, seed, most), self.labels.species)

    @cached_property
    def chosen(self) -> str:
        """The name of the candidate with the highest posterior probability."""
        return list(self.patterns)[0 if self.candidates is None else int(self.candidates["probability"].argmax())]

    @cached_property
    def receptor(self) -> Receptor:
        return self.receptor_of(self.chosen)

    @property
    def sources(self) -> list[str]:
        return self.patterns[self.chosen].sources

    @cached_property
    def blocks(self) -> list[Block]:  # type: ignore[override]
        return list(self.receptor.blocks.values())

    @cached_property
    def quantities(self) -> list[Quantity]:  # type: ignore[override]
        source, species, receptor = {"source": self.sources}, {"species": self.labels.species}, self.receptor
        parts = {"part": [LOCAL, *(component.name for component in receptor.components)]}
        quantities = [Quantity("effect", source)] if receptor.health else []
        if len(self.sources) > 1:
            quantities.append(Quantity("mass_share", source))
        quantities.append(Quantity("mean_contribution", source))
        quantities += [Quantity("profile", source | species, "reported"), Quantity("noise_sd", species, "reported")]
        if receptor.health:
            quantities += receptor.health.quantities
        if receptor.components:
            quantities.append(Quantity("contribution_sd", source | parts, "reported"))
        return quantities

    @cached_property
    def state_schema(self) -> list[Variable]:  # type: ignore[override]
        health = self.receptor.health
        return [*STATE, *self.receptor.prior.variables, *(health.variables if health else ())]

    def receptor_of(self, candidate: str) -> Receptor:
        return replace(self.base, profiles=profile_prior(self.patterns[candidate], self.settings, self.device))

    @property
    def device(self) -> torch.device:
        return self.base.readings.values.device

    @torch.no_grad()
    def found(self, candidate: str) -> Search:
        """The search for that candidate's main mode, which is made once."""
        if candidate not in self._searches:
            # Its own stream, apart from the run's.
            generator = torch.Generator(self.device).manual_seed(self.settings.sampler.seed ^ 0x5EA2C4)
            self._searches[candidate] = search(self.receptor_of(candidate), generator)
        return self._searches[candidate]

    def initial_state(self, chains: int, generator: Generator) -> State:
        """Chains start where different short chains ended in the main mode. Wider starts would stick in lesser ones."""
        return self.receptor.extended(self.found(self.chosen).starts(chains))

    def record(self, state: State) -> State:
        values = self.receptor.results(state)
        if self.receptor.health:
            values["effect"] = values["effect"] * self.settings.increment
        return values

    def review(self, run: Run) -> list[Note]:
        choice = [] if self.candidates is None else choice_notes(self.candidates)
        latent, sources = self._latent_draws(run), self.sources
        return (
            choice + mode_notes(self._modes) + latent.marker_notes(self.labels.species, sources) + latent.notes(sources)
        )

    def final_tables(self, run: Run) -> dict[str, pd.DataFrame]:
        latent, labels = self._latent_draws(run), self.labels
        tables = {} if self.candidates is None else {"candidates": self.candidates}
        tables["sources"] = latent.sources_table(labels.species, self.sources)
        tables |= {"modes": self._modes, "species_fit": latent.species_table(labels.species, self.sources)}
        tables["contributions"] = latent.contributions_table(labels.samples, self.sources)
        if labels.network:
            tables |= prediction_tables(self.final_arrays(run), labels.people, self.device)
        return tables

    def final_arrays(self, run: Run) -> xr.Dataset:
        network = self.labels.network
        return stored_surfaces(network, self._latent_draws(run).draws, self.sources) if network else xr.Dataset()

    def joint(self) -> State:
        from bayes_epi.models.sources.joint import receptor_joint  # Pyro is slow to import, and most runs need none

        state = receptor_joint(self.receptor)
        batched = {name: value[None, None] for name, value in state.items()}
        return {name: value[0, 0] for name, value in self.record(batched).items()}

    def joint_values(self, state: State) -> State:
        from bayes_epi.models.sources.joint import site_values

        return site_values(self.receptor, state)

    @cached_property
    def _modes(self) -> pd.DataFrame:
        return modes_table(self.found(self.chosen), self.sources, self.labels.species)

    def _latent_draws(self, run: Run) -> LatentDraws:
        if self._latent is None or self._latent[:2] != (run, run.iteration):
            ended = run
            if run.settings.method == "nuts":  # NUTS keeps another state, so the blocks take over
                ended = Run(self, run.settings.model_copy(update={"draws": 4}), self.device).complete()
            self._latent = run, run.iteration, LatentDraws.after(self.receptor, ended)
        return self._latent[2]


class _Unsearched(SourcesModel):
    def initial_state(self, chains: int, generator: Generator) -> State:
        return self.receptor.start_at(self.receptor.profiles.free.to(self.base.readings.values).repeat(1, chains, 1, 1))


def profile_prior(pattern: Pattern, settings: SourcesSettings, device: torch.device) -> ProfilePrior:
    free, share, precision = (
        torch.tensor(np.asarray(array), device=device)
        for array in (pattern.free, pattern.known_share, pattern.known_precision)
    )
    return ProfilePrior(free[None, None], settings.prior.profile_scale, (share, precision) if precision.any() else None)
