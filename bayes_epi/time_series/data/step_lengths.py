"""A longer month has more events for that reason alone, so its days enter the offset."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_epi.data.steps import MONTHS, NUMBERED, STATA_WEEKS
from bayes_epi.errors import Note
from bayes_epi.time_series.data.series import SiteDays

_UNKNOWN_LENGTHS = (
    "The months are only numbered, so their lengths are not known, and each counts as equally long. Give them as "
    "dates, or give the days or person-days in each as data.population."
)


def with_step_lengths(sites: list[SiteDays], population: str | None) -> tuple[list[SiteDays], list[Note]]:
    """With person-days in place of people, where the steps differ in length."""
    step = sites[0].calendar.step
    if step is NUMBERED["month"] and not population:
        return sites, [Note(_UNKNOWN_LENGTHS, warning=True)]
    if step not in (MONTHS, STATA_WEEKS):
        return sites, []
    lengths = [step.lengths(site.calendar.dates) for site in sites]
    if _follows_lengths(sites, lengths):
        text = (
            f"The offset {population} was already in proportion to the days in each {step.unit}, and was used as it is."
        )
        return sites, [Note(text, topic="method")]
    text = (
        f"The logarithm of the number of days in each {step.unit} was {'added to the' if population else 'an'} offset."
    )
    scaled = [replace(site, population=site.population * days) for site, days in zip(sites, lengths, strict=True)]
    return scaled, [Note(text, topic="method")]


def _follows_lengths(sites: Sequence[SiteDays], lengths: Sequence[np.ndarray]) -> bool:
    """From January to February, person-days fall by the same tenth as the days do, and people by none of it."""
    people = np.concatenate([np.diff(np.log(site.population)) for site in sites])
    days = np.concatenate([np.diff(np.log(own)) for own in lengths])
    tells = (days != 0) & ~np.isnan(people)
    return bool(tells.any() and np.median(people[tells] / days[tells]) > 0.5)
