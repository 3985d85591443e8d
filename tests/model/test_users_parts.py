"""A user's covariance, operator or taper is right, or its fault is named."""

import numpy as np
import pytest
import torch
from support import random, run, transect
from torch.testing import assert_close

import torchassim as ta
from torchassim.extend import POSITIVE, Covariance, DenseMatrix, DiagonalMatrix, Operator, Tangent, Taper

pytestmark = pytest.mark.filterwarnings("error:Mine")
VALUES, H, EYE = random(1).normal((3, 5)), random(2).normal((5, 5)), torch.eye(5).double()


def covariance(build, value=0.5):
    mine = type("Mine", (Covariance,), {"build": lambda self, size: build(self.v)})()
    mine.add_number("v", value, POSITIVE)
    return mine


def operator(forward, tangent=None, **attributes):
    methods = {"forward": staticmethod(forward)} | ({"tangent": staticmethod(tangent)} if tangent else {})
    return type("Mine", (Operator,), {"sites": ta.Sites(5)} | methods | attributes)()


def fit(values=None, **parts):
    return run(ta.KalmanFilter(transect(**parts), values), VALUES)[1]


@pytest.mark.parametrize("part", ["model_error", "observation_error"])
@pytest.mark.parametrize("build", [DiagonalMatrix, lambda v: DenseMatrix((v[..., None] * EYE).float())])
def test_a_lone_variance_and_another_dtype_are_converted(part, build):
    right = torch.stack([fit(**{part: ta.Diagonal(each)}) for each in (0.5, 2)])
    assert_close(fit(**{part: covariance(build)}), right[0])
    assert_close(fit({f"{part}.v": [0.5, 2]}, **{part: covariance(build, ta.LogNormal(1, 1))}), right)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda v: v * EYE, "returned a Tensor"),
        (lambda v: DenseMatrix(np.eye(5)), "put a ndarray"),
        (lambda v: DenseMatrix(v.reshape(1, 1)), r"shape \(1, 1\)"),
        (lambda v: DiagonalMatrix(v * EYE), r"shape \(5, 5\)"),
        (lambda v: DenseMatrix(EYE + H.triu(1)), "not symmetric"),
        (lambda v: DiagonalMatrix(-v), "negative variance"),
    ],
)
def test_what_is_no_covariance_is_refused_wherever_it_is_put(build, cause):
    for make in (
        lambda mine: transect(model_error=mine),
        lambda mine: transect(initial=ta.Initial(0, mine)),
        lambda mine: ta.Filter(transect(), 5, inflation=ta.Additive(mine)),
    ):
        with pytest.raises((TypeError, ValueError), match=f"Mine.build .*{cause}"):
            make(covariance(build))


def test_faults_with_an_unknown_number():
    with pytest.raises(ValueError, match="not symmetric"):
        transect(model_error=covariance(lambda v: DenseMatrix(v[..., None] * H), ta.LogNormal(1, 1)))
    mine = covariance(lambda v: DenseMatrix(v * EYE), ta.LogNormal(1, 1))
    assert_close(fit({"model_error.v": 2}, model_error=mine), fit(model_error=ta.Diagonal(2)))
    with pytest.raises(ValueError, match=r"need \(\*lead, 5, 5\)"):
        fit({"model_error.v": [1, 2, 3]}, model_error=mine)


def test_a_missing_tangent_is_worked_out():
    with torch.inference_mode():
        transect(operator=operator(lambda x: x @ H.T)).operator.tangent(VALUES)
    assert_close(fit(operator=operator(lambda x: x @ H.T)), fit(operator=ta.MatrixOperator(H)))


@pytest.mark.parametrize(
    ("forward", "tangent", "cause"),
    [
        (lambda x: x @ H.T, lambda x: Tangent(H.T), "not the derivative"),
        (lambda x: x @ H.T, lambda x: H, "returned a Tensor"),
        (lambda x: x @ H.T, lambda x: Tangent(H[:4]), r"shape \(4, 5\)"),
        (lambda x: torch.tensor(x.numpy() @ H.numpy().T), None, "has no `tangent`"),
    ],
)
def test_a_wrong_jacobian_is_refused_only_where_it_is_needed(forward, tangent, cause):
    with pytest.raises(ValueError, match=f"Mine.*{cause}"):
        fit(operator=operator(forward, tangent))
    operators = operator(forward, tangent), ta.MatrixOperator(H)
    assert_close(*(run(ta.Filter(transect(operator=each), 8, ta.ETKF()), VALUES)[1] for each in operators))


@pytest.mark.parametrize("forward", [lambda x: x + x**3, torch.log, torch.relu, lambda x: x.clamp_max(300)])
def test_an_operator_that_is_not_linear_must_say_so(forward):
    with pytest.warns(UserWarning, match="Mine is not linear"):
        assert "is_linear = False" in transect(operator=operator(forward)).cautions()[0]
    assert not transect(operator=operator(forward, is_linear=False)).cautions()


def test_a_nonlinear_operators_wrong_jacobian_is_a_warning():
    with pytest.warns(UserWarning, match="not the derivative"):
        transect(operator=operator(torch.square, lambda x: Tangent(x.diag_embed()), is_linear=False))


def test_sites_that_are_a_number():
    with pytest.raises(TypeError, match=r"Mine.sites is 5.*Sites\(5\)"):
        transect(operator=operator(torch.clone, sites=5))


@pytest.mark.parametrize("profile", [lambda r: 1 - r, lambda r: (1 - r / 2) * (1 + 2 * r), lambda r: (-r).exp()])
def test_a_taper_must_fall_from_one_to_zero(profile):
    def make(profile):
        return ta.Filter(transect(), 5, taper=type("Mine", (Taper,), {"profile": staticmethod(profile)})(2))

    make(lambda r: 1 - r / 2)
    with pytest.warns(UserWarning, match="Mine.profile goes from 1"):
        make(profile)
