"""Imports run one way, with no circles, and each part of the package knows no more than it needs."""

import ast
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bayes_epi
from bayes_epi.models import MODELS

PACKAGE = Path(bayes_epi.__file__).parent
# Each may import only from those before it.
LAYERS = (
    "allocator threads errors text ops diagnostics config data engine kernels parts outputs monitors time_series models"
)
LAYERS += " result job runs studies api toolkit __init__ cli __main__"
# A cohort takes its first stage from these. Its config and its simulator hold a surface's.
BORROWED = {"surface.exposure", "sources.exposure", "surface.settings", "surface.study.simulate"}
ROOMS = {"__init__.py", "settings.py", "model.py", "joint.py", "data", "sampler", "report", "study"}


def module_at(parts):
    """The file that a dotted name within the package is, or is defined in."""
    if PACKAGE.joinpath(*parts, "__init__.py").exists():
        return (*parts, "__init__")
    return parts if PACKAGE.joinpath(*parts).with_suffix(".py").exists() else module_at(parts[:-1])


def imported_by(source, folder=()):
    """In every form, within functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ["bayes_epi", *folder][: len(folder) + 2 - node.level] if node.level else []
            names = [[*base, *(node.module.split(".") if node.module else ()), alias.name] for alias in node.names]
        yield from (module_at(tuple(name[1:])) for name in names if name[0] == "bayes_epi")


@cache
def sources():
    return {file.relative_to(PACKAGE).with_suffix("").parts: file.read_text("utf-8") for file in PACKAGE.rglob("*.py")}


@cache
def imports():
    """Pairs of an importing module and one that it imports. The package's own __init__ loads the verbs late."""
    pairs = [(module, target) for module, text in sources().items() for target in imported_by(text, module[:-1])]
    return [
        (module, target) for module, target in pairs if module != ("__init__",) and not reads_version(module, target)
    ]


def reads_version(module, target):
    return target == ("__init__",) and "from bayes_epi import __version__\n" in sources()[module]


@pytest.mark.parametrize(
    "line",
    ["import bayes_epi.job", "from bayes_epi import job", "from bayes_epi.job import Job", "from ..job import Job"],
)
def test_every_form_of_import_is_seen(line):
    assert list(imported_by(f"def late():\n    {line}", ("ops",))) == [("job",)]


def test_no_layer_imports_a_later_one():
    rank = LAYERS.split().index
    assert not [(source, target) for source, target in imports() if rank(target[0]) > rank(source[0])]


def test_no_imports_form_a_circle():
    graph = TopologicalSorter()
    for source, target in imports():
        graph.add(source, target)
    assert len(list(graph.static_order())) > len(sources()) / 2  # which raises at a circle, and names it


def test_only_a_cohort_imports_another_model_and_by_its_interface():
    crossings = [
        (source, target)
        for source, target in imports()
        if target[0] == "models" and target[1] in MODELS and source[:2] != target[:2]
    ]
    assert {source[:2] for source, _ in crossings} == {("models", "cohort")}
    assert {".".join(target[1:]) for _, target in crossings} == BORROWED


def test_no_sampler_knows_of_workers():
    samplers = ("sampler", "kernels", "two_level", "families", "priors", "terms", "joint")
    knowing = {source for source, target in imports() if target[:2] == ("engine", "distributed")}
    assert knowing
    assert not [source for source in knowing if set(source) & set(samplers)]


@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_the_same_rooms(model):
    assert {path.name for path in (PACKAGE / "models" / model).iterdir()} >= ROOMS


def test_no_two_classes_share_a_name():
    trees = map(ast.parse, sources().values())
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1 and not name.startswith("_")} == {"Scenario"}
