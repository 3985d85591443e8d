import pytest
import scipy.stats
import torch
from support import random, tensor

from torchassim._runtime.random import Random, Stream


def test_no_two_cycles_or_streams_of_a_run_share_a_seed():
    like = tensor(0.0)
    seeds = [Random(7, cycle, stream, like=like).seed for cycle in range(40_000) for stream in Stream]
    assert len(set(seeds)) == len(seeds)


def test_seeds_that_differ_only_above_32_bits_differ():
    assert not torch.equal(random(1).normal((5,)), random(1 + 2**32).normal((5,)))


def test_normal_draws_are_normal():
    assert scipy.stats.kstest(random().normal((50_000,)), "norm").pvalue > 1e-3


@pytest.mark.parametrize("seed", [-1, 1.5, None, True])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(ValueError, match="seed must be a whole number"):
        random(seed)


def test_branches_are_independent_and_leave_their_source_alone():
    source = random()
    draws = [source.branch(0).normal((9,)), source.branch(1).normal((9,)), source.normal((9,))]
    assert torch.equal(draws[2], random().normal((9,)))
    assert torch.equal(draws[0], random().branch(0).normal((9,)))
    assert len(torch.cat([*draws, source.branch(0).normal((9,))]).unique()) == 36
