"""EPA AirData's daily files: the bulk layout, and the layouts of the web form.

A monitor here is a station: a state, county and site number. EPA's POC tells its instruments apart.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_epi.data.files.source import Source
from bayes_epi.data.table import Table
from bayes_epi.errors import InputError, Note
from bayes_epi.monitors.readings import Event, Layout, Readings, column_like, rows_of, squeezed, translated, unit_name

DAILY_MEAN = "daily mean"
_CONCENTRATION = r"daily\w+concentration"
_SITE_ID = "(aqs)?siteid"
_ABROAD = ("80", "CC", "TT")  # Mexico, Canada and tribal lands, whose next three digits are not a county
_MONTH_FIRST = r"(0?[1-9]|1[0-2])/(\d{1,2})/(\d{4}|\d{2})(?: \d{1,2}:\d\d.*)?"
_EVENTS = {
    "": Event.NONE,  # pandas reads "None" as missing
    "none": Event.NONE,
    "noevents": Event.NONE,
    "included": Event.INCLUDED,
    "eventsincluded": Event.INCLUDED,
    "excluded": Event.EXCLUDED,
    "eventsexcluded": Event.EXCLUDED,
    "concurredeventsexcluded": Event.CONCURRED_EXCLUDED,
}


def epa_layout(table: Table) -> Layout | None:
    if column_like(table, "sitenum") and column_like(table, "arithmeticmean"):
        return Layout.BULK
    return Layout.WEB if column_like(table, _SITE_ID) and column_like(table, _CONCENTRATION) else None


def read_bulk(table: Table) -> Readings:
    parts = {"State Code": 2, "County Code": 3, "Site Num": 4}
    state, county, number = (_code(table, _column(table, name), digits) for name, digits in parts.items())
    dates, notes = _dates(table, _column(table, "Date Local"), Layout.BULK)
    rows = rows_of(
        table,
        Layout.BULK,
        **_identity(table, state + county + number, _column(table, "Parameter Code")),
        date=dates,
        value=table.numbers(_column(table, "Arithmetic Mean")),
        unit=translated(table.labels(_column(table, "Units of Measure")), unit_name),
        statistic=DAILY_MEAN,
        duration=translated(table.labels(_column(table, "Sample Duration")), str.upper),
        standard=_optional_text(table, "pollutantstandard"),
        event=_events(table, _column(table, "Event Type")),
        observations=table.numbers(_column(table, "Observation Count")),
        percent=_percent(table, _column(table, "Observation Percent")),
        revised=_revised(table),
    )
    return Readings(rows, notes)


def read_web(table: Table) -> Readings:
    concentration = _column(table, "Daily Mean Concentration", _CONCENTRATION)
    dates, notes = _dates(table, _column(table, "Date"), Layout.WEB)
    stations = _stations(table, _column(table, "Site ID", _SITE_ID))
    rows = rows_of(
        table,
        Layout.WEB,
        **_identity(table, stations, _column(table, "AQS Parameter Code")),
        date=dates,
        value=table.numbers(concentration),
        unit=translated(table.labels(_column(table, "Units")), unit_name),
        statistic=_statistic(concentration),
        percent=_percent(table, _column(table, "Percent Complete")),
        preliminary=translated(_optional_text(table, "source"), squeezed) == "airnow",
    )
    return Readings(rows, notes)


def _column(table: Table, name: str, pattern: str | None = None) -> str:
    if found := column_like(table, pattern or squeezed(name)):
        return found
    raise InputError(
        f"{table.origin} looks like an EPA file, but has no column '{name}'. Give the daily file as it was "
        "downloaded, or read it as a plain table by naming `site`, `monitor`, `date` and `value`."
    )


def _optional_text(table: Table, pattern: str) -> np.ndarray:
    column = column_like(table, pattern)
    return table.text(column) if column else np.full(len(table), "", object)


def _identity(table: Table, stations: np.ndarray, parameter: str) -> dict[str, np.ndarray]:
    return {
        "site": translated(stations, lambda station: station[:5]),
        "monitor": stations,
        "foreign": translated(stations, lambda station: station.startswith(_ABROAD)).astype(bool),
        "pollutant": _code(table, parameter, 5),
        "instrument": _code(table, _column(table, "POC"), 2),
    }


def _code(table: Table, column: str, digits: int) -> np.ndarray:
    """With the leading zeros that a spreadsheet strips."""

    def padded(text: str) -> str:
        match = re.fullmatch(rf"0*([0-9]{{1,{digits}}}|CC|TT)(?:[.,]0+)?", text.upper())
        return match[1].zfill(digits) if match else ""

    codes = translated(table.labels(column), padded)
    table.require(column, codes != "", f"'{{}}' is not a code of up to {digits} digits. Download the file again")
    return codes


def _stations(table: Table, column: str) -> np.ndarray:
    def nine_digits(text: str) -> str:
        match = re.fullmatch(r"([0-9]{1,2}|CC|TT)-?([0-9]{3})-?([0-9]{4})(?:[.,]0+)?", text.upper())
        return "".join(match.groups()).zfill(9) if match else ""

    stations = translated(table.labels(column), nine_digits)
    fault = "'{}' is not a site ID, such as 060370002. If a spreadsheet rounded it, download the file again"
    table.require(column, stations != "", fault)
    return stations


def _statistic(concentration: str) -> str:
    hours = re.match(r"dailymax(\d+)hour", squeezed(concentration))
    return (
        f"daily {hours[1]}-hour maximum" if hours else DAILY_MEAN if "mean" in concentration.lower() else concentration
    )


def _events(table: Table, column: str) -> np.ndarray:
    events = translated(table.text(column), lambda text: _EVENTS.get(squeezed(text), -1)).astype(np.int8)
    events[table.is_missing(column)] = Event.NONE
    fault = "'{}' is not an event type. EPA's are None, Included, Excluded and Concurred Events Excluded"
    table.require(column, events >= 0, fault)
    return events


def _percent(table: Table, column: str) -> np.ndarray:
    percent = table.numbers(column)
    table.require(column, ~(percent < 0), "{} is not a percentage. Correct it, or list it under `missing`")
    return percent


def _dates(table: Table, column: str, layout: Layout) -> tuple[np.ndarray, list[Note]]:
    """As in any table, except that those which could be month first are, as EPA and American spreadsheets have it."""
    if table.settings.date_format:
        return table.dates(column), []
    written = table.labels(column)
    cells = pd.DataFrame({column: translated(written, _year_first)}, table.cells.index)
    if not all(map(_is_year_first, cells[column].unique())) or all(map(_is_year_first, set(written))):
        return table.dates(column), []
    dates = replace(table, cells=cells, source=Source()).dates(column)
    table.source.detected.form("dates month first")
    if layout == Layout.WEB or not _could_be_day_first(written):
        return dates, []
    text = f"{table.origin}: dates such as {written[0]} were read month first. If the day is first, set a date format."
    return dates, [Note(text, warning=True)]


def _year_first(text: str) -> str:
    if not (match := re.fullmatch(_MONTH_FIRST, text)):
        return text
    month, day, year = match.groups()
    century = "" if len(year) == 4 else "19" if year >= "57" else "20"  # EPA's records begin in the late 1950s
    return f"{century}{year}-{month}-{day}"


def _is_year_first(text: str) -> bool:
    return bool(re.match(r"\d{4}[-/.]", text))


def _could_be_day_first(written: np.ndarray) -> bool:
    days = [int(match[2]) for text in set(written) if (match := re.fullmatch(_MONTH_FIRST, text))]
    return bool(days) and max(days) <= 12


def _revised(table: Table) -> np.ndarray:
    """It only settles which of two downloads is newer, so a cell that cannot be read counts as the oldest."""

    def day_number(text: str) -> int:
        day = pd.to_datetime(_year_first(text), format=table.settings.date_format or "ISO8601", errors="coerce")
        return 0 if pd.isna(day) else day.toordinal()

    return translated(_optional_text(table, "dateoflastchange"), day_number).astype(int)
