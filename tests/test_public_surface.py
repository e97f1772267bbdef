"""docs/api.md lists what is public, and the package offers just that."""

import inspect
import re
from pathlib import Path

import pandas as pd
import pytest
import typer.main

import bayes_epi
from bayes_epi import toolkit
from bayes_epi.cli import app

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


def listed(heading):
    """The words in each row's other cells, by its first."""
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = (line.replace("`", "").split("|")[1:-1] for line in re.findall(r"^\| `.*", section, re.MULTILINE))
    return {name.strip(): [cell.replace(",", " ").split() for cell in cells] for name, *cells in rows}


def arguments(function):
    signature = inspect.signature(function)
    bare = [each.replace(default=each.empty, annotation=each.empty) for each in signature.parameters.values()]
    return str(inspect.Signature(bare)).strip("()").replace(",", " ").split()


def members(kind):
    declared = {name for base in kind.__mro__ for name in vars(base).get("__annotations__", {})}
    return {name for name in {*dir(kind), *declared} if not name.startswith("_")}


@pytest.mark.parametrize("module", [bayes_epi, toolkit], ids=lambda module: module.__name__)
def test_a_module_exports_what_is_listed(module):
    assert sorted(listed(f"`{module.__name__}`")) == sorted(module.__all__)


def test_the_verbs_and_results_are_exactly_as_listed():
    for name, (takes, has, _) in listed("`bayes_epi`").items():
        assert not takes or arguments(getattr(bayes_epi, name)) == takes, name
        assert not has or members(getattr(bayes_epi, name)) == set(has), name


def test_the_toolkit_offers_what_is_listed():
    """It has further arguments and members, which are for the package's own models."""
    table = toolkit.load_table(toolkit.TableSettings(path=pd.DataFrame({"a": [1]})))
    for name, (takes, has, _) in listed("`bayes_epi.toolkit`").items():
        offered = getattr(toolkit, name)
        if takes:
            assert arguments(offered)[: len(takes)] == takes, name
            further = list(inspect.signature(offered).parameters.values())[len(takes) :]
            assert all(each.default is not each.empty for each in further), name
        assert not has or set(has) <= members(type(table) if name == "load_table" else offered), name


def test_the_commands_and_flags_are_as_listed():
    commands = typer.main.get_command(app).commands
    flags = {
        name: [[flag for each in command.params for flag in each.opts if flag.startswith("-")]]
        for name, command in commands.items()
    }
    assert flags == listed("Commands")
