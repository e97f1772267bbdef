import os

# Tests run side by side, and a resumed run must use as many threads as the first part did.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"

import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image

from bayes_epi.allocator import reuse_freed_memory
from bayes_epi.config.sampler import SamplerSettings


def pytest_addoption(parser):
    parser.addoption("--device", help="also run every model on this device, such as cuda, and compare with the CPU")


def pytest_configure(config):
    reuse_freed_memory()
    # ArviZ stamps a file at its first import of the day, and workers that do so together crash. So do it before them.
    if config.getoption("numprocesses") and not hasattr(config, "workerinput"):
        subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=True)


def pytest_collection_modifyitems(config, items):
    # An idle worker takes tests from the end of another's queue, and would build these files' costly fixtures again.
    # The longest calibration starts early too, so that no worker is left with it at the end.
    early = ("test_shared_runs.py", "test_torchrun.py", "test_imputation_proofs.py")
    items.sort(key=lambda item: item.path.name not in early)
    if not config.getoption("device"):
        config.hook.pytest_deselected(items=[item for item in items if "device" in item.fixturenames])
        items[:] = [item for item in items if "device" not in item.fixturenames]


@pytest.fixture
def device(request):
    return request.config.getoption("device")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(1)


def blank_out_figures(patch):
    """Figures are still built, but not rendered, which takes longer than a short run."""
    pixel = io.BytesIO()
    Image.new("RGB", (1, 1)).save(pixel, "png")
    for renderer in ("pages.as_png", "pages.as_pdf", "tensorboard.as_png"):
        patch.setattr(f"bayes_epi.outputs.{renderer}", lambda *_: pixel.getvalue())


@pytest.fixture
def blank_figures(monkeypatch):
    blank_out_figures(monkeypatch)


@pytest.fixture(scope="module", autouse=True)
def short_reports(request):
    """Spares the costly parts of a report, except in a file whose marks say that it looks at them."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("renders_figures"):
            blank_out_figures(patch)
        if not request.node.get_closest_marker("fits_daily_sites"):
            settings = "bayes_epi.models.distributed_lag.imputation.report.checks.SamplerSettings"
            patch.setattr(settings, lambda seed, **_: SamplerSettings(seed=seed, warmup=3, draws=4, chains=2))
        yield


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the real data are other people's and are not in the repository; they belong in ../shared")
    return folder
