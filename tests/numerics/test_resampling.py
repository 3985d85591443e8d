import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import random, tensor

from torchassim.numerics.resampling import SCHEMES, ancestors, choose


def offspring(log_weights, scheme, seed=0):
    return torch.nn.functional.one_hot(ancestors(log_weights, scheme, random(seed)), log_weights.shape[-1]).sum(-2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_is_unbiased(scheme):
    weights = tensor([0.02, 0.5, 0, 0.13, 0.35])
    counts = offspring(weights.log().expand(20_000, 5), scheme).double()
    assert ((counts.mean(0) - 5 * weights).abs() <= 4 * counts.std(0) / 20_000**0.5).all()
    assert (counts.var(0).sum() < 0.6 * (5 * weights * (1 - weights)).sum()) == (scheme != "multinomial")


@given(st.lists(st.floats(-800, 10), min_size=2, max_size=30), st.integers(0, 99))
def test_systematic_and_residual_counts_stay_near_their_expectation(log_weights, seed):
    log_weights = tensor(log_weights)
    expected = len(log_weights) * log_weights.softmax(0)
    assert ((offspring(log_weights, "systematic", seed) - expected).abs() < 1 + 1e-9).all()
    assert (offspring(log_weights, "residual", seed) >= (expected - 1e-9).floor()).all()


def test_rounding_never_overruns_the_index():
    assert choose(torch.full((10,), 0.1), torch.tensor([1.0, 1.0000001])).tolist() == [9, 9]
