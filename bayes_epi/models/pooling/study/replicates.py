"""Many sets of estimates as one batch. They share their sites, covariates, groups, weights and places."""

from collections.abc import Sequence

import torch

from bayes_epi.models.batching import Batching, Member, Replicate, layout_of, side_by_side
from bayes_epi.models.pooling.data.prepare import read_analysis
from bayes_epi.models.pooling.model import PoolingModel


def read(replicate: Replicate, device: torch.device) -> Member[PoolingModel] | None:
    if replicate.settings.data.is_run_folder:
        return None
    model = read_analysis(replicate.settings, device).model
    assert isinstance(model, PoolingModel)
    distances = model.spatial.distances if model.spatial else None
    parts = (model.covariates, model.averages, model.groups, model.predictions)
    pairs = model.areas and model.areas.field and model.areas.field.adjacency.nonzero()
    return Member(layout_of(model.labels, distances, pairs, *(part and vars(part) for part in parts)), model)


def stack(models: Sequence[PoolingModel], device: torch.device) -> PoolingModel:
    first, (estimates, covariance) = models[0], side_by_side(models, "estimates", "covariance").values()
    distances = first.spatial.distances if first.spatial else None
    shared = (first.labels, first.covariates, first.averages, distances, first.groups, first.predictions)
    return PoolingModel(first.settings, estimates, covariance, *shared, first.areas.field if first.areas else None)


BATCHING = Batching(read, stack)
