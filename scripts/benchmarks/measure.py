"""Running and timing the product and its peers, each in a process of its own."""

import compileall
import io
import json
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import bayes_epi

PEERS = Path(__file__).parent / "peers"
REPOSITORY = Path(__file__).resolve().parents[2]
SHARED, RELEASE = REPOSITORY.parent / "shared", "ab6e9c3"
LOOPBACK = "127.0.0.1"


class MissingPeer(Exception):
    pass


@dataclass(frozen=True)
class TimedFit:
    folder: Path
    seconds: float
    gigabytes: float

    def converged(self) -> "TimedFit":
        """Itself. The time of a run that gave up would mean nothing."""
        if not bayes_epi.load(self.folder).converged:
            raise RuntimeError(f"the run in {self.folder} did not converge")
        return self

    def ess_rate(self, names: str) -> float:
        """The least bulk ESS a second, over the summary rows that match a regular expression."""
        summary = pd.read_csv(self.folder / "summary.csv")
        return summary["ess_bulk"][summary["name"].str.fullmatch(names)].min() / self.seconds


@dataclass(frozen=True)
class Bench:
    folder: Path
    numpyro_python: str
    device: str = "cpu"
    """For whole commands. What is timed in memory stays on the CPU."""

    def fit(self, config: Path, *overrides: str) -> TimedFit:
        """The whole command: imports, reading, warm-up, draws, checkpoints, TensorBoard and the report."""
        return self._timed([], ["fit", str(config), *overrides], {})

    def fit_with_release(self, config: Path, *overrides: str) -> TimedFit:
        """The same command from release 1, which is taken from the repository's history."""
        source = self.folder / "release"
        if not source.exists():
            archive = subprocess.run(["git", "archive", RELEASE, "bayes_epi"], cwd=REPOSITORY, capture_output=True)
            if archive.returncode:
                raise MissingPeer(f"it needs the commit {RELEASE} in this clone")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(source, filter="data")
            compileall.compile_dir(source, quiet=1)
        # Importing this release has set a policy for OpenMP, which that one must not inherit.
        environment = {"PYTHONPATH": str(source), "PYTHONSAFEPATH": "1", "OMP_WAIT_POLICY": None}
        return self._timed([], ["fit", str(config), *overrides], environment)

    def on_workers(self, workers: int, verb: str, config: Path, *overrides: str) -> TimedFit:
        """The whole command under torchrun, with one thread for each worker. Their peaks of memory are added up."""
        with socket.socket() as probe:
            probe.bind((LOOPBACK, 0))
            place = ["--master-addr", LOOPBACK, "--local-addr", LOOPBACK, "--master-port", str(probe.getsockname()[1])]
        torchrun = [sys.executable, "-m", "torch.distributed.run", *place, "--nproc-per-node", str(workers)]
        threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        return self._timed(
            ([*torchrun, "--no-python"] if workers > 1 else []), [verb, str(config), *overrides], threads
        )

    def shared(self, name: str) -> Path:
        """Real data are other people's, so they lie beside the repository, as they do for the tests."""
        if not (SHARED / name).exists():
            raise MissingPeer(f"it needs ../shared/{name}")
        return SHARED / name

    def require_r(self, package: str) -> None:
        probe = ["Rscript", "-e", f"library({package})"]
        if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
            raise MissingPeer(f"it needs R with {package}")

    def r(self, script: str, *arguments: object, needs: str = "stats", threads: int = 1) -> dict[str, Any]:
        self.require_r(needs)
        return _json_from(["Rscript", PEERS / script, *arguments], {"OPENBLAS_NUM_THREADS": str(threads)})

    def numpyro(self, script: str, *arguments: object) -> dict[str, Any]:
        if subprocess.run([self.numpyro_python, "-c", "import numpyro"], capture_output=True).returncode:
            raise MissingPeer("it needs NumPyro; see --numpyro-python")
        return _json_from([self.numpyro_python, PEERS / script, *arguments], {})

    def _timed(self, launcher: list[str], arguments: list[str], changes: Mapping[str, str | None]) -> TimedFit:
        """A change to None takes a variable out of the environment."""
        environment = {name: value for name, value in {**os.environ, **changes}.items() if value is not None}
        out, start = Path(tempfile.mkdtemp(dir=self.folder)), time.perf_counter()
        device = f"sampler.device={self.device}" if arguments[0] == "fit" else f"device={self.device}"
        command = [*launcher, sys.executable, "-c", _REPORTING_PEAK, *arguments, device, "--out", str(out)]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=environment)
        kilobytes = sum(map(int, re.findall(r"VmHWM:\s*(\d+)", done.stdout)))
        return TimedFit(out, time.perf_counter() - start, kilobytes * 1024 / 1e9)


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    return statistics.median(timeit.repeat(work, number=1, repeat=repeats))


# Linux's own high-water mark. `ru_maxrss` would start from the size of this process, which forks the run.
_REPORTING_PEAK = """
import atexit
from bayes_epi.cli import main
atexit.register(lambda: print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))))
main()
"""


def _json_from(command: list[object], environment: dict[str, str]) -> dict[str, Any]:
    words = [str(word) for word in command]
    # A peer keeps its own policy for OpenMP, and not the one that importing bayes_epi sets.
    own = {name: value for name, value in os.environ.items() if name != "OMP_WAIT_POLICY"}
    done = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True, env=own | environment)
    return json.loads(done.stdout.splitlines()[-1])
