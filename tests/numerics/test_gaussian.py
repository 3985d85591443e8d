"""The normal terms against SciPy and finite differences."""

import numpy as np
import torch
from scipy import stats
from support import positive_definite, random, tensor
from torch.testing import assert_close

from torchassim.numerics.gaussian import normal_terms, normal_terms_between


def test_the_density_is_scipys():
    covariances, residual = positive_definite(5, batch=(3,)), random(1).normal((5,))
    expected = [stats.multivariate_normal(cov=each).logpdf(residual) for each in covariances]
    np.testing.assert_allclose(normal_terms(covariances, residual).log_density(5), expected)


def test_two_derivatives_are_right():
    def terms(root, residual):
        return tuple(normal_terms(root @ root.mT, residual))

    inputs = positive_definite(3, batch=(2, 1)).requires_grad_(), random(1).normal((2, 3)).requires_grad_()
    assert torch.autograd.gradcheck(terms, inputs)
    assert torch.autograd.gradgradcheck(terms, inputs)


def test_one_eigendecomposition_serves_a_line_of_matrices_and_a_failure_stays_in_its_own():
    first, last = positive_definite(4, batch=(3,)), positive_definite(4, 1, (3,))
    first[2] = -first[2]
    fractions, residual = tensor([0, 0.3, 1]), random(2).normal((3, 4))
    found = normal_terms_between(first, last, fractions, residual)
    plain = normal_terms(torch.lerp(first[:2, None], last[:2, None], fractions[:, None, None]), residual[:2, None])
    for term, expected in zip(found, plain, strict=True):
        assert_close(term[:2], expected)
        assert term[2].isnan().all()
