"""What each model's folder provides."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Generator

from bayes_epi.config.sampler import MANY_CHAINS, SamplerSettings
from bayes_epi.config.section import Section
from bayes_epi.config.settings import ModelSettings
from bayes_epi.engine.block import State
from bayes_epi.engine.run import Run
from bayes_epi.engine.target import Target
from bayes_epi.errors import InputError, Note
from bayes_epi.models.batching import Batching
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.parts.observations import Observations


class Model(Target):
    """A target that also states its joint density in Pyro, apart from its blocks."""

    @abstractmethod
    def joint(self) -> State:
        """A Pyro model of the first replicate.

        Returns:
            Each quantity by name, with no batch axes.
        """

    @abstractmethod
    def joint_values(self, state: State) -> State:
        """The state as values of the joint's sample sites.

        Args:
            state: A state of the model's own blocks.

        Returns:
            Each unobserved site's value `[replicate, chain, ...]`, by name.
        """

    @property
    def affords_many_chains(self) -> bool:
        """Whether a sweep's cost is nearly all overhead, and its draws nearly independent."""
        return False

    def enough_warmup(self, chains: int) -> int | None:
        """Where fewer iterations than the usual tune it, how many."""
        return None

    def suited(self, sampler: SamplerSettings) -> SamplerSettings:
        """With the chains and warm-up that were left out. config.yaml records them, so a run resumes with its own."""
        if sampler.method == "nuts":
            return sampler
        chosen: dict[str, int] = {}
        if "chains" not in sampler.model_fields_set and sampler.draws is None and self.affords_many_chains:
            chosen["chains"] = MANY_CHAINS
        warmup = self.enough_warmup(chosen.get("chains", sampler.chains))
        if "warmup" not in sampler.model_fields_set and warmup is not None:
            chosen["warmup"] = warmup
        return sampler.model_copy(update=chosen)

    def for_sizing(self) -> "Model":
        """A model that needs as much memory, and starts at once."""
        return self

    def choose(self, remembered: Callable[[Callable[[], Any]], Any]) -> None:
        """Make any costly choice that precedes sampling, by way of `remembered`, so that a resumed run keeps it."""

    def review(self, run: Run) -> list[Note]:
        """What the user must hear of a finished run, beyond its convergence."""
        return []

    def final_tables(self, run: Run) -> dict[str, pd.DataFrame]:
        """Tables from a finished run's state, such as the running moments of a large latent array."""
        return {}

    def final_arrays(self, run: Run) -> xr.Dataset:
        """Written to posterior.nc as `predictions`, for a later run to take up."""
        return xr.Dataset()

    def joint_start(self, generator: Generator) -> State:
        return {name: value[0, 0] for name, value in self.joint_values(self.initial_state(1, generator)).items()}


@dataclass(frozen=True)
class Analysis:
    """A model with its data read and checked, ready to sample.

    Args:
        model: The model, holding its data.
        digests: The hash of each input, by its config key. `resume` refuses data whose hash has changed.
        notes: What the user must hear of the data and their preparation.
        tables: Written to the run folder as `<name>.csv`. One must be named `data_used`, which `check` and the
            terminal show.
        constants: Written to posterior.nc as `constant_data`.
        observations: For the checks of fit, where the model has an outcome.
    """

    model: Model
    digests: dict[str, str]
    notes: list[Note]
    tables: dict[str, pd.DataFrame]
    constants: xr.Dataset = field(default_factory=xr.Dataset)
    observations: Observations | None = None


@dataclass(frozen=True)
class Example:
    """Simulated data, a config that fits them, and the truth.

    Args:
        tables: The data, by name. The config gives a table's path as `<name>.csv`.
        config: The keys of one fit.
        truth: The true value of rows of the summary, by name.
    """

    tables: dict[str, pd.DataFrame]
    config: dict[str, Any]
    truth: dict[str, float]


def numbered(prefix: str, count: int) -> list[str]:
    """Labels for simulated things, which sort in their order."""
    return [f"{prefix}{index + 1:0{len(str(count))}d}" for index in range(count)]


def nested_members(levels: Mapping[str, int], sites: int) -> list[np.ndarray]:
    """Each simulated site's group at each level, outermost first. Groups are as equal in size as they can be."""
    members, inner = [np.arange(sites)], sites
    for count in reversed(list(levels.values())):
        members.insert(0, members[0] * count // inner)
        inner = count
    return members[:-1]


@dataclass(frozen=True)
class Simulator:
    scenario: type[Section]
    simulate: Callable[[Any, np.random.Generator], Example]
    """If it also takes a generator named `design`, a study gives it the same one for every replicate."""


def _no_simulator(scenario: Section, generator: np.random.Generator) -> Example:
    raise InputError("This model has no simulator. Give its ModelKind a `scenario` and `simulate`.")


@dataclass(frozen=True)
class ModelKind:
    """A whole model, as the verbs see it.

    Args:
        settings: The class of its config.
        prepare: From those settings and a device to an `Analysis`. It raises `InputError` for unusable data.
        answer: The result in plain words, as sentences.
        plots: The figures, by name. The first is also drawn in TensorBoard during the run, when only the summary and
            the analysis's tables exist.
        scenario: The class of its simulator's settings.
        simulate: From a scenario and a NumPy generator to an `Example`. By default, the model has no simulator.
        derive: Tables that are made from the draws, and written as `<name>.csv`.
        methods: The model as a paper would describe it. Works that `outputs.methods` knows are listed if cited.
        log_ratios: The quantities that ratios.csv gives as percent changes and as ratios.
        batching: How a study fits many data sets at once.
        simulators: Further simulators, which a study names as `<model>.<name>`. `prior` draws the truth from the
            model's prior.
        doubts: Warnings that the results themselves raise.
    """

    settings: type[ModelSettings]
    prepare: Callable[[Any, torch.device], Analysis]
    answer: Callable[[Findings], list[str]]
    plots: Callable[[Findings], dict[str, Plot]]
    scenario: type[Section] = Section
    simulate: Callable[[Any, np.random.Generator], Example] = _no_simulator
    derive: Callable[[Findings], dict[str, pd.DataFrame]] = lambda findings: {}
    methods: Callable[[Findings], list[str]] = lambda findings: []
    log_ratios: Callable[[Findings], list[str]] = lambda findings: []
    batching: Batching | None = None
    simulators: Mapping[str, Simulator] = field(default_factory=dict)
    doubts: Callable[[Findings], list[str]] = lambda findings: []
