"""Each person's outcome, for the checks of fit. Predictions are given the draw of their true exposure."""

import numpy as np
import pandas as pd
import torch
from torch import Generator

from bayes_epi.engine.block import State
from bayes_epi.models.multicentre.model import MulticentreModel
from bayes_epi.models.multicentre.people import People
from bayes_epi.models.observations import Observations, Prediction


def observations_of(model: MulticentreModel, people: People) -> Observations:
    """Of several error multipliers, that nearest to 1."""
    packs, multipliers = model.packs, np.array(model.settings.error_multiplier)
    labels = pd.DataFrame({"site": people.site, "row": people.rows})
    labels = labels[labels["site"].isin(packs.share.pick(model.labels["site"]))].reset_index(drop=True)
    labels = labels.sort_values("site", kind="stable")
    slots = packs.slots[torch.tensor(labels.index.to_numpy(), device=packs.slots.device)]
    sites, chosen = packs.site[slots // packs.outcome.shape[-1]], int(np.abs(multipliers - 1).argmin())

    def predict(state: State, generator: Generator | None) -> Prediction:
        residuals, slopes = packs.partial_residuals(state["site_coefficients"])
        mean = packs.outcome - residuals + slopes * model.exposures.exposure(state["exposure_noise"])
        return Prediction(mean[chosen, None].flatten(2)[..., slots], 1 / state["precision"][chosen, None][..., sites])

    several = len(multipliers) > 1
    return Observations(
        "gaussian",
        packs.outcome.flatten()[slots],
        labels.reset_index(drop=True),
        predict,
        no_likelihood="each error_multiplier is a model of its own. Give one at a time" * several,
        variant=f"the error_multiplier {multipliers[chosen]:g}" * several,
        site_lengths=sites.bincount().cpu().numpy(),
    )
