import pytest
import torch
from support import random
from torch.testing import assert_close

from torchassim.functional import transforms
from torchassim.functional.transforms import ensemble_transform, many_transforms

SHAPES = pytest.mark.parametrize(("members", "size"), [(12, 17), (17, 12)], ids=["ensemble space", "observation space"])


def problems(members, size, scales):
    predicted = random(1).normal((2, len(scales), members, size)) * scales[:, None, None] / (members * size) ** 0.5
    return predicted, random(2).normal((2, len(scales), 1, size)), random(3).normal((2, len(scales), members, 2))


@pytest.fixture
def plain(monkeypatch):
    """How many problems took the plain way."""
    counts = []

    def counted(*parts):
        counts.append(parts[0].shape[:-2].numel())
        return ensemble_transform(*parts)

    monkeypatch.setattr(transforms, "ensemble_transform", counted)
    return counts


@SHAPES
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("largest", [0, 1e-9, 0.1, 1, 2.5])
def test_the_series_equals_the_eigendecomposition_to_rounding(members, size, largest, dtype, plain):
    parts = problems(members, size, torch.linspace(0, largest, 20))
    found = many_transforms(*(part.to(dtype) for part in parts))
    assert not plain
    assert_close(found.double(), ensemble_transform(*parts), rtol=0, atol=200 * torch.finfo(dtype).eps)


@SHAPES
def test_an_eigenvalue_at_the_bound_is_as_accurate(members, size, plain):
    predicted, residual, anomalies = problems(members, size, torch.ones(20))
    rank_one = predicted[..., :1] * predicted[..., :1, :]
    parts = 1.9 * rank_one / torch.linalg.matrix_norm(rank_one, keepdim=True), residual, anomalies
    assert_close(many_transforms(*parts), ensemble_transform(*parts), rtol=0, atol=5e-14)
    assert not plain


@SHAPES
def test_only_ill_conditioned_and_failed_problems_take_the_plain_way(members, size, plain):
    parts = problems(members, size, torch.tensor([1.0] * 10 + [1e3, torch.nan] + [0.5] * 10))
    found = many_transforms(*parts)
    assert plain == [4]
    assert found.isnan().any((-2, -1)).sum() == 2
    assert_close(found, ensemble_transform(*parts), rtol=0, atol=1e-12, equal_nan=True)


@SHAPES
@pytest.mark.parametrize("scales", [[0.0] * 10, [0.0, 30] + [1.0] * 10], ids=["no information", "mixed"])
def test_the_series_has_the_same_first_and_second_derivatives(members, size, scales):
    def derivatives(transform):
        parts = [part.requires_grad_() for part in problems(members, size, torch.tensor(scales))]
        first = torch.autograd.grad(transform(*parts).sin().sum(), parts, create_graph=True)
        return first, torch.autograd.grad(sum(each.sin().sum() for each in first), parts)

    assert_close(derivatives(many_transforms), derivatives(ensemble_transform), rtol=1e-9, atol=1e-9)
