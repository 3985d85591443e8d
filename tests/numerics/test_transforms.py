import numpy as np
import pytest
import torch
from support import random
from torch.testing import assert_close

from torchassim.functional import transforms
from torchassim.functional.transforms import ensemble_transform, evidence_rows

SHAPES = pytest.mark.parametrize(
    ("members", "size"), [(12, 17), (10, 17), (17, 12)], ids=["ensemble space", "padded", "observation space"]
)


def many_transforms(predicted, residual, anomalies):
    return transforms.many_transforms(evidence_rows(predicted, residual), anomalies)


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
@pytest.mark.parametrize(
    "scales", [[0.0] * 10, [0.0, 30] + [1.0] * 10, [7.0] * 10], ids=["no information", "mixed", "long"]
)
def test_the_series_has_the_same_first_and_second_derivatives(members, size, scales):
    def derivatives(transform):
        parts = [part.requires_grad_() for part in problems(members, size, torch.tensor(scales))]
        first = torch.autograd.grad(transform(*parts).sin().sum(), parts, create_graph=True)
        return first, torch.autograd.grad(sum(each.sin().sum() for each in first), parts)

    assert_close(derivatives(many_transforms), derivatives(ensemble_transform), rtol=1e-9, atol=1e-9)


def by_singular_values(predicted, residual, anomalies):
    """In NumPy, and without forming Y Y', so that it holds at any condition number."""
    y, e, x = (part.double().numpy() for part in (predicted, residual, anomalies))
    left, values, right = np.linalg.svd(y, full_matrices=False)
    values, along = values[..., None], left.swapaxes(-1, -2) @ x
    shift = (values / (1 + values**2) * (right @ e.swapaxes(-1, -2)) * along).sum(-2, keepdims=True)
    return torch.from_numpy(x + left @ (((1 + values**2) ** -0.5 - 1) * along) + shift / (y.shape[-2] - 1) ** 0.5)


@SHAPES
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("decay", [1, 0.5, 1e-3], ids=["flat", "falling", "one precise reading"])
def test_every_length_of_series_is_right_to_rounding(members, size, decay, dtype, plain, monkeypatch):
    monkeypatch.setattr(transforms, "_PRODUCTS_PER_EIGH", 1000)
    predicted, residual, anomalies = problems(members, size, torch.ones(10))
    predicted = predicted * decay ** torch.arange(size)
    unit = predicted * torch.linalg.matrix_norm(predicted @ predicted.mT, keepdim=True).rsqrt()
    for bound in np.geomspace(1e-3, 99, 25):
        parts = [part.to(dtype) for part in (unit * bound**0.5, residual, anomalies)]
        rounding = (20 + bound) * torch.finfo(dtype).eps * float(anomalies.abs().max())
        assert_close(many_transforms(*parts).double(), by_singular_values(*parts), rtol=0, atol=rounding)
    assert not plain


@SHAPES
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_very_precise_readings_beside_ordinary_ones_lose_nothing(members, size, dtype):
    parts = [part.to(dtype) for part in problems(members, size, torch.tensor([1.0] * 10 + [1e2, 1e4, 1e7]))]
    rounding = 1000 * torch.finfo(torch.float64).eps + 20 * torch.finfo(dtype).eps
    assert_close(many_transforms(*parts).double(), by_singular_values(*parts), rtol=0, atol=rounding)


@SHAPES
def test_the_series_leaves_its_arguments_alone_and_works_under_torch_func(members, size):
    predicted, residual, anomalies = problems(members, size, torch.full((10,), 6.0))
    evidence = evidence_rows(predicted, residual)
    kept = evidence.clone(), anomalies.clone()
    found = transforms.many_transforms(evidence, anomalies)
    assert_close((evidence, anomalies), kept, rtol=0, atol=0)
    assert_close(torch.func.vmap(many_transforms)(predicted, residual, anomalies), found)

    def derivatives(transform):
        def total(scale):
            return transform(scale * predicted, residual, anomalies).sin().sum((1, 2, 3))

        one = predicted.new_ones(())
        return torch.func.jvp(total, (one,), (one,))[1], torch.func.jacrev(total)(one)

    assert_close(derivatives(many_transforms), derivatives(ensemble_transform))
