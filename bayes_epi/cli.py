"""The `bayes-epi` command. It imports torch only once a verb runs."""

import atexit
import gc
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import bayes_epi
from bayes_epi.allocator import reuse_freed_memory
from bayes_epi.errors import InputError, Interrupted
from bayes_epi.models import MODELS

app = typer.Typer(
    help="Bayesian air-pollution epidemiology.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Config = Annotated[Path, typer.Argument(help="A YAML config.", show_default=False)]
Folder = Annotated[Path, typer.Argument(help="The folder of a run or a study.", show_default=False)]
Overrides = Annotated[list[str] | None, typer.Argument(help="Settings as key.path=value.", show_default=False)]


@contextmanager
def _stopping_politely() -> Iterator[None]:
    try:
        yield
    except Interrupted as stop:
        typer.echo(str(stop), err=True)
        raise typer.Exit(128 + stop.signal_number) from None


@contextmanager
def _naming_flags(context: typer.Context) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_with_flags(str(error), context)) from None


def _with_flags(text: str, context: typer.Context) -> str:
    """Messages name options as Python and configs do. Here `date_format` becomes --date-format."""
    option = re.compile(rf"`({'|'.join(context.params)})(?::( [^`]+))?`")
    return option.sub(lambda match: f"--{match[1].replace('_', '-')}{match[2] or ''}", text)


def _selection(pairs: list[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not equals or not column:
            raise InputError(f"--select takes COLUMN=VALUE, not '{pair}'.")
        wanted.setdefault(column, []).append(value)
    return wanted


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayes-epi {bayes_epi.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


@app.command()
def fit(
    config: Config,
    overrides: Overrides = None,
    out: Annotated[Path | None, typer.Option(help="The run folder. By default a new one under logs/.")] = None,
) -> None:
    """Run one analysis."""
    with _stopping_politely():
        bayes_epi.fit(config, overrides or (), out=out)


@app.command()
def study(
    config: Config,
    overrides: Overrides = None,
    out: Annotated[Path | None, typer.Option(help="The study's folder. By default a new one under logs/.")] = None,
) -> None:
    """Run a simulation study, or fit one data set over a grid of settings."""
    with _stopping_politely():
        bayes_epi.study(config, overrides or (), out=out)


@app.command()
def resume(folder: Folder, overrides: Overrides = None) -> None:
    """Go on after an interruption, draw more, or give a study more replicates."""
    with _stopping_politely():
        bayes_epi.resume(folder, overrides or ())


@app.command()
def check(config: Config, overrides: Overrides = None) -> None:
    """Read and describe the data, and refuse whatever `fit` would."""
    typer.echo(repr(bayes_epi.check(config, overrides or ())))


@app.command()
def simulate(
    model: Annotated[str, typer.Argument(help=f"One of: {', '.join(MODELS)}.", show_default=False)],
    out: Annotated[Path, typer.Option(help="The folder to write to.", show_default=False)],
    overrides: Overrides = None,
    seed: Annotated[int, typer.Option(help="The seed of the simulation.")] = 0,
) -> None:
    """Write example data, with a config that fits them."""
    config = bayes_epi.simulate(model, overrides or (), out=out, seed=seed)
    typer.echo(f"Wrote the data and their truth to {out}. Fit them with: bayes-epi fit {config}")


@app.command()
def aggregate(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(help="EPA's files, or plain tables.", show_default=False)],
    out: Annotated[Path, typer.Option(help="The CSV file to write.", show_default=False)],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out if it exists.")] = False,
    pollutant: Annotated[str | None, typer.Option(help="The one to keep, such as EPA's code 88101.")] = None,
    unit: Annotated[str | None, typer.Option(help="The one to keep, where there are several.")] = None,
    statistic: Annotated[str | None, typer.Option(help="Of each day: mean, max_1_hour or max_8_hour.")] = None,
    levelling: Annotated[str, typer.Option(help="How monitors differ: by amounts, by factors, or auto.")] = "auto",
    include_88502: Annotated[bool, typer.Option("--include-88502", help="Average 88502 with 88101.")] = False,
    exclude_events: Annotated[bool, typer.Option("--exclude-events", help="Leave out exceptional events.")] = False,
    min_complete: Annotated[float, typer.Option(help="The percentage of a day that must be measured.")] = 75,
    site: Annotated[str | None, typer.Option(help="A plain table's column of areas, if not 'site'.")] = None,
    monitor: Annotated[str | None, typer.Option(help="Its column of monitors, if not 'monitor'.")] = None,
    date: Annotated[str | None, typer.Option(help="Its column of dates, if not 'date'.")] = None,
    value: Annotated[str | None, typer.Option(help="Its column of concentrations, if not 'value'.")] = None,
    select: Annotated[list[str] | None, typer.Option(help="Keep rows where COLUMN=VALUE. May be repeated.")] = None,
    missing: Annotated[list[str] | None, typer.Option(help="A code for a missing value. May be repeated.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The text encoding, such as cp1252.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet, or a file in a zip archive.")] = None,
    separator: Annotated[str | None, typer.Option(help="What stands between cells: , ; | tab or space.")] = None,
    header_row: Annotated[int | None, typer.Option(help="The row of column names, from 1.")] = None,
    last_row: Annotated[int | None, typer.Option(help="The last row of data.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark.")] = None,
    thousands: Annotated[str | None, typer.Option(help="The mark between thousands.")] = None,
    date_format: Annotated[str | None, typer.Option(help="How dates are written, such as %d/%m/%Y.")] = None,
    timezone: Annotated[str | None, typer.Option(help="The zone whose days count, such as Europe/Berlin.")] = None,
    stamps_in: Annotated[str | None, typer.Option(help="The clock of stamps that name no zone: utc or local.")] = None,
    hour_ending: Annotated[bool | None, typer.Option(help="Whether stamps mark the ends of their hours.")] = None,
) -> None:
    """Average monitors' readings into county series."""
    with _naming_flags(context):
        aggregation = bayes_epi.aggregate(
            files,
            out=out,
            overwrite=overwrite,
            pollutant=pollutant,
            unit=unit,
            statistic=statistic,
            levelling=levelling,
            include_88502=include_88502,
            exclude_events=exclude_events,
            min_complete=min_complete,
            site=site,
            monitor=monitor,
            date=date,
            value=value,
            select=_selection(select or []),
            missing=missing or (),
            encoding=encoding,
            sheet=sheet,
            separator=separator,
            header_row=header_row,
            last_row=last_row,
            decimal=decimal,
            thousands=thousands,
            date_format=date_format,
            timezone=timezone,
            stamps_in=stamps_in,
            hour_ending=hour_ending,
        )
    typer.echo(f"{_with_flags(repr(aggregation), context)}\nWrote {out}.")


@app.command()
def report(folder: Folder) -> None:
    """Rebuild a finished run's tables and figures."""
    typer.echo(f"Report: {bayes_epi.report(folder)}")


def main() -> None:
    # Imports make a million objects that never die. At its usual pace, the collector spends a second on them.
    gc.set_threshold(50_000, 20, 100)
    atexit.register(gc.freeze)
    reuse_freed_memory()
    if hasattr(sys.stdout, "reconfigure"):  # a log in a legacy code page must not crash on a site's name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="bayes-epi")
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        typer.echo(f"Error: {error.strerror or error}{place}. Mend that, then go on with `resume` or `fit`.", err=True)
        sys.exit(1)
