import os

# Tests run side by side, and a resumed run must use as many threads as the first part did.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"

import subprocess
import sys
from pathlib import Path

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", help="also run every model on this device, such as cuda, and compare with the CPU")


def pytest_configure(config):
    # ArviZ stamps a file at its first import of the day, and workers that do so together crash. So do it before them.
    if config.getoption("numprocesses") and not hasattr(config, "workerinput"):
        subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=True)


def pytest_collection_modifyitems(config, items):
    # An idle worker takes tests from the end of another's queue, and would build these files' costly fixtures again.
    items.sort(key=lambda item: item.path.name not in ("test_shared_runs.py", "test_torchrun.py"))
    if not config.getoption("device"):
        config.hook.pytest_deselected(items=[item for item in items if "device" in item.fixturenames])
        items[:] = [item for item in items if "device" not in item.fixturenames]


@pytest.fixture
def device(request):
    return request.config.getoption("device")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(1)


@pytest.fixture
def blank_figures(monkeypatch):
    """Rendering a report's figures takes longer than a short run."""
    for renderer in ("as_png", "as_pdf"):
        monkeypatch.setattr(f"bayes_epi.outputs.pages.{renderer}", lambda figure: b"figure")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the real data are other people's and are not in the repository; they belong in ../shared")
    return folder
