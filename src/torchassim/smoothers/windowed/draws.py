"""Draws of errors that add no sampling error, where the members are many enough for that."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim._runtime.random import Random
from torchassim.numerics.draws import count_draws, draw_errors
from torchassim.numerics.matrices import DenseMatrix, NoiseMatrix, add_diagonal, centre, widened

_RIDGE = 1e-13  # on a correlation matrix, which is singular if part of the state is known


def matched_errors(
    covariance: NoiseMatrix, shape: Sequence[int], random: Random, others: Sequence[Tensor] = ()
) -> Tensor:
    """Centred draws, `(*batch, members, n)`, from N(0, `covariance`).

    If the members outnumber the columns of the draws and the `others`, the draws have exactly that sample covariance,
    and none with the others. Source: Pham (2001).
    """
    *_, members, size = shape
    if members <= size + sum(each.shape[-1] for each in others) or count_draws(covariance.diagonal(), 1) > 1:
        return centre(draw_errors(covariance, shape, random))[1]
    drawn = random.normal(shape)
    noise = centre(widened(drawn))[1]
    if others:
        anomalies = centre(centre(widened(torch.cat(list(others), -1)))[1])[1]  # twice, for spreads near rounding
        squares = anomalies.square().sum(-2, keepdim=True)
        anomalies = anomalies * torch.where(squares > 0, squares, 1).rsqrt()
        ridge = anomalies.new_full(anomalies.shape[-1:], max(_RIDGE, 100 * torch.finfo(noise.dtype).eps))
        correlations = DenseMatrix(add_diagonal(anomalies.mT @ anomalies, ridge))
        for _ in range(2):  # the second pass removes what the ridge has left
            noise = noise - anomalies @ correlations.solve(noise.mT @ anomalies).mT
    noise = DenseMatrix(noise.mT @ noise / (members - 1)).whiten(noise).to(drawn.dtype)
    return DenseMatrix(covariance.dense()).colour(noise.unsqueeze(-3)).squeeze(-3)
