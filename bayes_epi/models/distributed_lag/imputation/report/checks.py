"""Two checks of an imputed run: what the daily sites say alone, and how well days that are hidden there come back."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.engine.distributed.shared_run import start_run
from bayes_epi.engine.distributed.site_share import WHOLE, SiteShare
from bayes_epi.engine.stages import complete_stage
from bayes_epi.models.base import Model
from bayes_epi.models.distributed_lag.imputation.data.day_index import DayIndex, put_
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import Autoregression, ExposureModel
from bayes_epi.ops.autoregression import whitening_filters
from bayes_epi.outputs.summary import summarise

DAILY_MOST_DRAWS = 2000
DAILY_ROWS = r"^(?:cumulative|joint_cumulative|lag_effect)(?:\[|$)"
USUAL_INTERVAL = 3


def daily_only_table(model: Model, seed: int, device: torch.device) -> pd.DataFrame:
    workers = model.site_share.workers
    settings = model.suited(SamplerSettings(seed=seed, max_draws=DAILY_MOST_DRAWS))
    run = complete_stage("daily_only", start_run(model, settings, device, workers))
    return workers.first_does(lambda: summarise(run)).filter(regex=DAILY_ROWS, axis=0).reset_index()


def hidden_days_table(
    model: ExposureModel,
    sites: Sequence[str],
    is_daily: np.ndarray,
    trend: Tensor,
    partials: Tensor,
    sd: Tensor,
    share: SiteShare = WHOLE,
) -> pd.DataFrame:
    """Thin each daily site to the others' usual interval, and predict what was hidden, with no refitting."""
    layout = model.layout
    own_intervals = [np.diff(np.flatnonzero(row)) for row in layout.is_known[~is_daily]]
    intervals = list(chain.from_iterable(share.gather(own_intervals)))
    every = max(int(np.median(np.concatenate(intervals))), 2) if intervals else USUAL_INTERVAL
    hidden = layout.is_known & ~model.is_censored & is_daily[:, None] & (np.arange(layout.shape[1]) % every > 0)
    thinned = DayIndex(layout.is_known | layout.is_missing, layout.is_known & ~hidden, layout.order, trend.device)
    deviations, process = (
        model.log_readings - trend,
        Autoregression(replace(model, layout=thinned), whitening_filters(partials)),
    )
    mean = process.factor.unwhiten(process.given(deviations * thinned.known).scaled_mean)
    mean, variance = (
        put_(torch.ones_like(trend), thinned.missing, part) for part in (mean, process.factor.variances())
    )
    errors = (deviations - mean)[0, 0].cpu().numpy()
    inside = np.abs(errors) < ndtri(0.975) * (sd[..., None] * variance.sqrt())[0, 0].cpu().numpy()
    days = pd.DataFrame(
        {
            "site": np.array(sites, object)[hidden.nonzero()[0]],
            "coverage": inside[hidden],
            "log_rmse": errors[hidden] ** 2,
        }
    )
    table = days.groupby("site").mean().assign(log_rmse=lambda rows: np.sqrt(rows["log_rmse"]))
    return table.assign(hidden=days.groupby("site").size(), kept_one_in=every).reset_index()
