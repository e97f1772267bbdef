"""From settings to an analysis: read the data, fit each site, and say what was used."""

from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
import torch
import xarray as xr

from bayes_epi.data.calendar import site_labels
from bayes_epi.data.joined import join_tables
from bayes_epi.data.sites import Covariates, SiteDesign, SiteFacts, first_faults
from bayes_epi.data.table import load_table
from bayes_epi.engine.memory import require_room
from bayes_epi.engine.site_share import SiteShare
from bayes_epi.engine.workers import ALONE, Workers
from bayes_epi.errors import InputError, Note, counted
from bayes_epi.models.base import Analysis, Model
from bayes_epi.models.distributed_lag.accounts import account_for_sites, site_notes, sparse_site_notes
from bayes_epi.models.distributed_lag.basis import lag_basis
from bayes_epi.models.distributed_lag.first_stage import SiteFits, fit_sites
from bayes_epi.models.distributed_lag.imputation.model import DailySites, ImputedLagModel
from bayes_epi.models.distributed_lag.imputation.prepare import Imputation
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.series import SiteDays, read_sites, stack_sites
from bayes_epi.models.distributed_lag.settings import InverseWishartPrior, LagModelSettings, UniformPrior
from bayes_epi.models.propriety import check_propriety

OVERDISPERSED = 1.25
# Fitting the sites holds this many copies of their designs at once.
DESIGN_COPIES = 4


def prepare(settings: LagModelSettings, device: torch.device, workers: Workers = ALONE) -> Analysis:
    data, own_table = settings.data, load_table(settings.data)
    lead_days = settings.lags.max + (settings.impute.max_gap if settings.impute else 0)
    table, digests, notes = join_tables(own_table, data.site, data.date, data.join, lead_days)
    sites = read_sites(table, settings)
    names = [site.calendar.site for site in sites]
    facts = SiteFacts.of(names, own_table, site_labels(own_table, data.site), settings.site_data)
    covariates = Covariates(settings.covariates, facts)
    imputation = Imputation(table, sites, settings, device) if settings.impute else None
    share, fits, accounts = _share_and_fit(sites, imputation, covariates, settings, device, workers)
    notes += site_notes(accounts, table.origin)
    used = (accounts["left_out"] == "").to_numpy()
    design, design_notes = covariates.design(used, device)
    notes += design_notes + _check_prior(settings, design, fits.effects, table.origin)
    fits, names = fits.at_sites(torch.tensor(share.mask(used), device=device)), accounts["site"][used].tolist()
    if imputation:
        first_dates = np.array([site.calendar.dates[0] for site in compress(sites, used)])
        first_fit = imputation.fit_behind(share, used, fits.counts.shape[-1])
        is_daily = accounts["daily"][used].to_numpy()
        alone = partial(_without_imputation, settings, list(compress(names, is_daily)), device, workers)
        daily = DailySites(is_daily, alone) if is_daily.any() else None
        model: LagModel = ImputedLagModel(settings, fits, names, design, first_fit, first_dates, daily)
        notes += imputation.notes(accounts[used], fits, first_fit)
    else:
        model = LagModel(settings, fits, names, design, share.among(used))
        notes += sparse_site_notes(list(compress(sites, used)), accounts[used], settings)
    constants = _first_stage_curves(model).merge(imputation.excerpt(used) if imputation else {})
    first_stage = _first_stage_table(model, constants, accounts[used])
    notes += _dispersion_notes(first_stage, settings) + _default_scale_notes(model)
    digests = {"data.path": own_table.digest} | digests | facts.digests
    return Analysis(model, digests, notes, {"sites": accounts, "first_stage": first_stage}, constants)


def _without_imputation(
    settings: LagModelSettings, sites: list[str], device: torch.device, workers: Workers
) -> Model | None:
    data = settings.data
    data = data.model_copy(update={"select": data.select | ({data.site: sites} if data.site else {})})
    try:
        return prepare(settings.model_copy(update={"impute": None, "data": data}), device, workers).model
    except InputError:  # too few for the prior, say, which the answer then reports
        return None


def _share_and_fit(
    sites: list[SiteDays],
    imputation: Imputation | None,
    covariates: Covariates,
    settings: LagModelSettings,
    device: torch.device,
    workers: Workers,
) -> tuple[SiteShare, SiteFits, pd.DataFrame]:
    """This worker's fits, and the accounts of all. If one's sites are all left out, they are dealt again."""
    work = imputation.work() if imputation else [len(site.counts) for site in sites]
    wanted = imputation.sound if imputation else None
    while True:
        share = SiteShare.deal(workers, work, wanted)
        own = imputation.filled_sites(share) if imputation else share.pick(sites)
        fits, accounts = _fit_and_account(own, settings, device, share)
        faults = [*([imputation.faults] if imputation else []), accounts.pop("left_out"), covariates.faults]
        accounts = (accounts.join(imputation.accounts()) if imputation else accounts).assign(
            left_out=first_faults(*faults)
        )
        wanted = (accounts["left_out"] == "").to_numpy()
        if share.survives(wanted) or not wanted.any():
            return share, fits, accounts


def _fit_and_account(
    sites: list[SiteDays], settings: LagModelSettings, device: torch.device, share: SiteShare
) -> tuple[SiteFits, pd.DataFrame]:
    with share.workers.failing_together():  # a formula may fail at one worker's site
        _require_memory(sites, settings, device)
        usable, lost = zip(*(site.complete_days(settings.lags) for site in sites), strict=True)
    fits = fit_sites(stack_sites(sites, usable, settings, device, share))
    return fits, share.join_rows(account_for_sites(sites, lost, fits, settings))


def _require_memory(sites: list[SiteDays], settings: LagModelSettings, device: torch.device) -> None:
    """Before any design but the longest site's is built."""
    days, width = max(sites, key=lambda site: len(site.counts)).confounders.shape
    width += lag_basis(settings.lags).shape[1]
    purpose = f"{counted(len(sites), 'site')} of {counted(days, 'day')} and {counted(width, 'column')}"
    remedy = "Use fewer confounder columns, as with a smaller df, or share the sites among workers on several machines."
    require_room({purpose: DESIGN_COPIES * 8 * len(sites) * days * width}, settings.sampler, device, remedy)


def _check_prior(settings: LagModelSettings, design: SiteDesign, effects: int, origin: str) -> list[Note]:
    prior, sites = settings.prior, design.columns.shape[-2]
    if isinstance(prior, InverseWishartPrior) and prior.df is not None and prior.df <= effects - 1:
        raise InputError(f"prior.df: with {effects} basis columns it must be above {effects - 1}.")
    if not isinstance(prior, UniformPrior) or sites == 1:
        return []
    remedy = "prior.kind tapered, or a smaller lag basis"
    return check_propriety("uniform", design, effects, "lag coefficient", origin, remedy)


def _first_stage_curves(model: LagModel) -> xr.Dataset:
    """Each site's own coefficients and their covariance, per increment, with the basis that makes them curves."""
    fits, settings, join = model.fits, model.settings, model.site_share.join
    arrays = {
        "first_stage_estimate": (("site", "basis"), join(fits.estimate)[0, 0] * settings.increment),
        "first_stage_covariance": (
            ("site", "basis", "other_basis"),
            join(fits.covariance(settings.family))[0, 0] * settings.increment**2,
        ),
        "lag_basis": (("lag", "basis"), model.basis),
    }
    variables = {name: (dims, values.cpu().numpy()) for name, (dims, values) in arrays.items()}
    return xr.Dataset(variables, {"site": list(model.sites), "lag": settings.lags.days})


def _first_stage_table(model: LagModel, curves: xr.Dataset, accounts: pd.DataFrame) -> pd.DataFrame:
    basis = curves["lag_basis"].to_numpy()
    weights = np.vstack([basis.sum(0), basis])
    estimates = curves["first_stage_estimate"].to_numpy() @ weights.T
    errors = np.sqrt(np.einsum("lj,sjk,lk->sl", weights, curves["first_stage_covariance"].to_numpy(), weights))
    columns = {
        "site": model.sites,
        "days": (accounts["days_used"] + accounts["separated"]).to_numpy(),
        "dispersion": model.site_share.join(model.dispersion)[0, 0].tolist(),
        "cumulative": estimates[:, 0],
        "cumulative_se": errors[:, 0],
    }
    for index, lag in enumerate(model.settings.lags.days, start=1):
        columns |= {f"lag_effect[{lag}]": estimates[:, index], f"lag_effect_se[{lag}]": errors[:, index]}
    return pd.DataFrame(columns | {"pearson_dispersion": model.site_share.join(model.fits.pearson)[0, 0].tolist()})


def _dispersion_notes(first_stage: pd.DataFrame, settings: LagModelSettings) -> list[Note]:
    pearson = first_stage["pearson_dispersion"]
    overdispersed = pearson > np.maximum(OVERDISPERSED, 1 + 4 * np.sqrt(2 / first_stage["days"]))
    if settings.family != "poisson" or not overdispersed.any():
        return []
    text = (
        f"Counts vary more than a Poisson's at {counted(overdispersed.sum(), 'site')}, most at "
        f"'{first_stage['site'][pearson.idxmax()]}' (dispersion {pearson.max():.2f}), so intervals are too narrow."
    )
    return [Note(f"{text} Consider family: quasipoisson.", warning=True)]


def _default_scale_notes(model: LagModel) -> list[Note]:
    defaults = [
        f"{level.level}_sd {'half-normal with scale ' * level.estimates_sd}{float(level.scale):.3g}"
        for level in model.tapered_levels
        if getattr(model.settings.prior, f"{level.level}_sd") is None
    ]
    text = f"Priors scaled to the data, per unit of exposure: {'; '.join(defaults)}."
    return [Note(text, topic="method")] if defaults else []
