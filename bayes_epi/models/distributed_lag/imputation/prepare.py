"""The steps that imputation adds before the sites are fitted, and what it tells the user."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor
from torch.nn.functional import pad

from bayes_epi.data.design import Design
from bayes_epi.data.table import Table
from bayes_epi.errors import InputError, Note, counted, listing
from bayes_epi.models.distributed_lag.basis import lag_basis
from bayes_epi.models.distributed_lag.first_stage import SiteFits
from bayes_epi.models.distributed_lag.imputation.first_fit import FirstFit
from bayes_epi.models.distributed_lag.imputation.readings import SiteReadings, build_exposure_model, margin_for
from bayes_epi.models.distributed_lag.series import SiteDays
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.ops.linalg import matvec

EXCERPT_DAYS = 90
# Residuals are checked at sites with at least this share of days imputed, against this many standard errors.
CHECKED_SHARE, RESIDUAL_LIMIT, RESIDUAL_LAGS = 0.1, 3.5, 7


class Imputation:
    def __init__(
        self, table: Table, sites: Sequence[SiteDays], settings: LagModelSettings, device: torch.device
    ) -> None:
        assert settings.impute
        self._sites, self._settings, self._impute, self._device = sites, settings, settings.impute, device
        design = Design(self._impute.predictors, table, "impute.predictors", settings.data.date, intercept=True)
        self._readings = [SiteReadings.of(s.exposure, design.build(s.calendar).values, self._impute) for s in sites]
        self.faults = [readings.fault(settings.data.exposure) for readings in self._readings]
        self._days = max(len(site.counts) for site in sites)
        self._fits: dict[tuple, FirstFit] = {}

    def accounts(self) -> pd.DataFrame:
        return pd.DataFrame([readings.accounts() for readings in self._readings])

    def filled_sites(self) -> list[SiteDays]:
        """The sites, with a first estimate of each missing day's expectation."""
        sound, sites = np.array(self.faults) == "", list(self._sites)
        if not sound.any():
            return sites
        series = self._first_fit(sound, self._days).exposure[0, 0, :, margin_for(self._settings) :].cpu().numpy()
        for index, filled in zip(np.flatnonzero(sound), series, strict=True):
            site, modelled = sites[index], self._readings[index].modelled
            sites[index] = replace(site, exposure=np.where(modelled, filled[: len(modelled)], site.exposure))
        return sites

    def _first_fit(self, used: np.ndarray, days: int) -> FirstFit:
        key = (tuple(np.flatnonzero(used)), days)
        if key not in self._fits:
            readings = [self._readings[index] for index in key[0]]
            informs = [at for at, site in enumerate(readings) if site.is_daily or self._impute.learn_from == "all"]
            if not informs:
                raise InputError(
                    "impute.learn_from is daily, but no site that can be used has daily readings. Use all."
                )
            model, trend = build_exposure_model(readings, days, self._settings, self._device)
            self._fits[key] = FirstFit.of(model, trend, torch.tensor(informs, device=self._device))
        return self._fits[key]

    def fit_behind(self, used: np.ndarray, days: int) -> FirstFit:
        """The fit for the sites that are used, with the very exposures that their regressions were given."""
        sound = np.array(self.faults) == ""
        given = self._first_fit(sound, self._days).exposure[:, :, torch.tensor(used[sound], device=self._device)]
        return replace(self._first_fit(used, days), exposure=pad(given, (0, days - self._days)))

    def excerpt(self, used: np.ndarray) -> xr.Dataset:
        """For a figure: some readings of the site that has the most days imputed."""
        index = int((self.accounts()["imputed"] * used + used).argmax())
        site, readings = self._sites[index], self._readings[index]
        totals = np.convolve(readings.modelled & ~readings.known, np.ones(min(EXCERPT_DAYS, len(site.counts))), "valid")
        days = slice(totals.argmax(), totals.argmax() + EXCERPT_DAYS)
        dates = site.calendar.dates[days].astype(str).astype(object)
        variable = xr.Variable("date", site.exposure[days], {"site": site.calendar.site})
        return xr.Dataset({"exposure_excerpt": variable}, {"date": dates})

    def notes(self, accounts: pd.DataFrame, fits: SiteFits, first_fit: FirstFit) -> list[Note]:
        """For the sites that are used."""
        total, impute = accounts.sum(numeric_only=True).astype(int), self._impute
        texts = [
            f"Imputing {counted(total['imputed'], 'day')} from {counted(total['readings'], 'reading')}, with daily "
            f"readings at {total['daily']} of {counted(len(accounts), 'site')}. "
            f"Not imputed: {total['in_long_gap']:,} in gaps of over {counted(impute.max_gap, 'day')}"
            + (f", and {total['no_predictor']:,} lacking a predictor." if total["no_predictor"] else ".")
        ]
        if total["censored"]:
            low = f"below {impute.censored_below:g}" if impute.censored_below else "of zero or less"
            texts.append(
                f"The exposure model takes {counted(total['censored'], 'reading')} {low} as censored. "
                "The health model keeps them as measured."
            )
        warnings = []
        if total["imputed"] and not total["daily"]:
            warnings.append(
                "No site has daily readings, so the autocorrelations at short lags rest on the prior, and so does the "
                "shape of the lag curve. Add daily sites, or fit one lag at a time without `impute`."
            )
        if impute.method == "joint":
            warnings += _residual_warnings(accounts, fits, first_fit.error_variance, self._settings)
        return [Note(text) for text in texts] + [Note(text, warning=True) for text in warnings]


def _residual_warnings(
    accounts: pd.DataFrame, fits: SiteFits, error_variance: Tensor, settings: LagModelSettings
) -> list[str]:
    mean = fits.baseline * matvec(fits.design, fits.coefficients).exp()
    residuals, days = ((fits.counts - mean) / mean.sqrt()).where(mean > 0, 0)[0, 0], (mean > 0).sum(-1)[0, 0]
    correlations = torch.stack([_autocorrelation(residuals, lag) for lag in range(1, RESIDUAL_LAGS + 1)], -1)
    # A real effect of the unmeasured part of the exposure adds about this much variance, and is no fault.
    curve = mean.new_tensor(lag_basis(settings.lags)) @ fits.estimate[0, 0].median(0).values
    allowance = (mean.sum(-1) / days * error_variance)[0, 0] * curve.abs().sum().square()
    first, total = correlations[:, 0] - allowance / 2, (correlations.sum(-1) - allowance) / RESIDUAL_LAGS**0.5
    excess = (fits.pearson / fits.dispersion(settings.family) - 1)[0, 0] - allowance
    faults = {"autocorrelated": first.maximum(total) * days.sqrt(), "overdispersed": excess * (days / 2).sqrt()}
    checked = (accounts["imputed"] > CHECKED_SHARE * (accounts["imputed"] + accounts["readings"])).to_numpy()
    return [
        f"The counts' residuals are {fault} at {listing(map(repr, sites), most=250)}. Under impute.method joint, the "
        "missing days soak that up and can invent an effect. Use impute.method expected."
        for fault, score in faults.items()
        if len(sites := accounts["site"][checked & (score > RESIDUAL_LIMIT).cpu().numpy()])
    ]


def _autocorrelation(residuals: Tensor, lag: int) -> Tensor:
    return (residuals[:, lag:] * residuals[:, :-lag]).sum(-1) / residuals.square().sum(-1)
