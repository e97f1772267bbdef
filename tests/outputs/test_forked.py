"""Work in forked processes."""

import sys
from functools import partial

import numpy as np
import pytest
import torch

from bayes_epi.outputs import forked


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork")
def test_processes_that_read_one_open_file_each_keep_their_place(tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(forked, "_can_fork", lambda: True)
    path, size = tmp_path / "numbers", 20_000
    path.write_bytes(np.repeat(np.arange(8, dtype=np.uint8), size).tobytes())

    def distinct_bytes(file, part):
        found = set()
        for _ in range(500):
            file.seek(part * size)
            found |= set(np.unique(np.frombuffer(file.read(size), np.uint8)[::1000]).tolist())
        return found

    with forked.opened_for_forks(path) as file:
        assert forked.results_of([partial(distinct_bytes, file, part) for part in range(8)]) == [{n} for n in range(8)]
