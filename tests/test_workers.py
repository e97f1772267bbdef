"""What passes between workers."""

import os

import pytest
import torch

from bayes_epi import InputError
from bayes_epi.engine.workers import ALONE, WorkerLost, Workers, join_workers
from tests.support.workers import on_workers


@pytest.mark.parametrize(("count", "sizes"), [(7, [3, 2, 2]), (2, [1, 1, 0]), (6, [2, 2, 2])])
def test_shares_are_even_and_cover_everything_once(count, sizes):
    shares = [Workers(rank, 3).share(count) for rank in range(3)]
    assert [len(share) for share in shares] == sizes
    assert [index for share in shares for index in share] == list(range(count))


def exchange(workers):
    heard = {
        "sum": workers.sum(torch.tensor([1.0, workers.rank])).tolist(),
        "gather": workers.gather(workers.rank),
        "collect": workers.collect(workers.rank),
        "hand_out": workers.hand_out("abc"),
        "first_does": workers.first_does(lambda: workers.rank + 10),
    }
    with pytest.raises(InputError, match="the last one's fault"), workers.failing_together():
        if workers.rank == workers.size - 1:
            raise InputError("the last one's fault")
    return heard


def exchange_then_lose_one(workers):
    heard = exchange(workers) | {"interface": os.environ["GLOO_SOCKET_IFNAME"]}
    if workers.rank == 1:
        torch.distributed.destroy_process_group()
    else:
        with pytest.raises(WorkerLost):
            workers.sum(torch.ones(1))
    return heard


def test_one_process_needs_no_group():
    assert join_workers() is ALONE
    assert exchange(ALONE) == {"sum": [1, 0], "gather": [0], "collect": [0], "hand_out": "a", "first_does": 10}


def test_three_workers_hear_each_other_and_notice_a_loss():
    heard = on_workers(3, exchange_then_lose_one)
    assert [(own.pop("collect"), own.pop("hand_out")) for own in heard] == [([0, 1, 2], "a"), ([], "b"), ([], "c")]
    assert all(own.pop("interface").startswith("lo") for own in heard)
    assert heard == [{"sum": [3, 3], "gather": [0, 1, 2], "first_does": 10}] * 3
