"""The `bayes-epi` command. It imports torch only once a verb runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import bayes_epi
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
Folder = Annotated[Path, typer.Argument(help="A run folder.", show_default=False)]
Overrides = Annotated[list[str] | None, typer.Argument(help="Settings as key.path=value.", show_default=False)]


@contextmanager
def _stopping_politely() -> Iterator[None]:
    try:
        yield
    except Interrupted as stop:
        typer.echo(str(stop), err=True)
        raise typer.Exit(128 + stop.signal_number) from None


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
def resume(folder: Folder, overrides: Overrides = None) -> None:
    """Go on after an interruption, or draw more."""
    with _stopping_politely():
        bayes_epi.resume(folder, overrides or ())


@app.command()
def check(config: Config, overrides: Overrides = None) -> None:
    """Read and describe the data, and sample nothing."""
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
def report(folder: Folder) -> None:
    """Rebuild a finished run's tables and figures."""
    typer.echo(f"Report: {bayes_epi.report(folder)}")


def main() -> None:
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
