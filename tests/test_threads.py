"""How a fit shares the machine's cores."""

import os
import subprocess
import sys

import pytest

from bayes_epi.threads import WAIT_SETTINGS
from tests.support.manual import ROOT


def printed_by(code, **environment):
    others = {name: value for name, value in os.environ.items() if name not in WAIT_SETTINGS}
    return subprocess.check_output([sys.executable, "-c", code], env=others | environment, cwd=ROOT, text=True).strip()


@pytest.mark.parametrize(
    ("given", "policy"), [({}, "PASSIVE"), ({"OMP_WAIT_POLICY": "ACTIVE"}, "ACTIVE"), ({"GOMP_SPINCOUNT": "9"}, "None")]
)
def test_idle_threads_sleep_unless_the_user_has_chosen(given, policy):
    assert printed_by("import bayes_epi, os; print(os.environ.get('OMP_WAIT_POLICY'))", **given) == policy


FORKED = """
import os, threading, torch
from bayes_epi.outputs.forked import results_of

torch.set_num_threads(2)
total = lambda: float(torch.ones(1_000_000).sum())
total()  # which starts OpenMP's threads
tasks = [lambda at=at: (at, total(), os.getpid()) for at in range(3)]
forked = results_of(tasks)
try:
    results_of([total, lambda: 1 / 0])
except ZeroDivisionError:
    print("raised")
threading.Thread(target=threading.Event().wait, daemon=True).start()
for results in (forked, results_of(tasks)):
    places, totals, processes = zip(*results)
    print(places == (0, 1, 2) and set(totals) == {1e6}, os.getpid() in processes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_figures_are_drawn_in_other_processes_unless_another_thread_runs():
    assert printed_by(FORKED).splitlines() == ["raised", "True False", "True True"]
