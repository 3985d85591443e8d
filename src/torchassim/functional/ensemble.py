"""The ensemble Kalman updates. There are N members, n components of the state and m observations."""

import torch
from torch import Tensor

from torchassim.functional.transforms import ensemble_transform
from torchassim.numerics.matrices import Matrix, as_matrix, centre


def enkf_update(
    members: Tensor, misfits: Tensor, cross_covariance: Tensor, innovation_covariance: Tensor | Matrix
) -> Tensor:
    """The perturbed-observation update: x_i + K d_i, with the gain K = P H' S^-1.

    Source: Burgers, van Leeuwen and Evensen (1998).

    Args:
        members: The forecast x_i, `(*, N, n)`.
        misfits: d_i = y + v_i - h(x_i), with v_i ~ N(0, R), `(*, N, m)`.
        cross_covariance: H P, the covariance of h(x) with x, `(*, m, n)`. A taper goes into this and the next.
        innovation_covariance: S = H P H' + R, `(*, m, m)`.

    Example:
        >>> members, y = torch.tensor([[0.0, 1], [2, 5]]), torch.tensor([4.0])
        >>> p = members.T.cov()  # the first component is observed, with R = 2; the v_i are left out
        >>> enkf_update(members, y - members[:, :1], p[:1], p[:1, :1] + 2)
        tensor([[2., 5.],
                [3., 7.]])
    """
    return members + as_matrix(innovation_covariance, misfits).solve(misfits) @ cross_covariance


def etkf_update(
    members: Tensor, predicted: Tensor, y: Tensor, observation_error: Tensor | Matrix | None = None
) -> Tensor:
    """The ensemble transform: mean + (W + 1 w') X, with the symmetric W = (I + Y R^-1 Y')^(-1/2).

    X holds the anomalies of the members, and Y those of h(x) over sqrt(N - 1). The weights of the mean are
    w = W W Y R^-1 e / sqrt(N - 1), where e is y less the mean of h(x). The result has exactly the Kalman mean and
    covariance of the sample. Source: Bishop, Etherton and Majumdar (2001); Hunt, Kostelich and Szunyogh (2007).

    Args:
        members: The forecast x_i, `(*, N, n)`.
        predicted: h(x_i), `(*, N, m)`.
        y: The observations, `(*, m)`.
        observation_error: R, `(*, m, m)`; by default the identity.

    Example:
        >>> members = torch.tensor([[-1.0], [0], [1]])
        >>> etkf_update(members, members, torch.tensor([4.0]), torch.tensor([[1 / 3]]))
        tensor([[2.5000],
                [3.0000],
                [3.5000]])
    """
    mean, anomalies = centre(members)
    spread, innovation = _whitened(predicted, y, observation_error)
    return mean + ensemble_transform(spread * (members.shape[-2] - 1) ** -0.5, innovation, anomalies)


def serial_update(
    members: Tensor,
    predicted: Tensor,
    y: Tensor,
    observation_error: Tensor | Matrix | None = None,
    perturbations: Tensor | None = None,
    weights: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """One whitened observation j at a time: mean + k e_j, with k = cov(x, h_j) / s_j and s_j = var(h_j) + 1.

    The anomalies move by -k (h_j - v_j) with perturbations v (Houtekamer and Mitchell, 2001), and otherwise by
    -k h_j / (1 + s_j^(-1/2)) (Whitaker and Hamill, 2002). The predicted observations are updated along with the state.

    Args:
        members: The forecast x_i, `(*, N, n)`.
        predicted: h(x_i), `(*, N, m)`.
        y: The observations, `(*, m)`.
        observation_error: R, `(*, m, m)`; by default the identity.
        perturbations: Standard normal draws whose mean over the members is zero, `(*, N, m)`.
        weights: A taper between each observation and the state, and then the observations, `(m, n + m)`. R must
            then be diagonal.

    Returns:
        The members; and each observation's e_j and s_j given those before it, both `(*, m)`. These two are whitened:
        they are in units that make R the identity. So the log-likelihood of y is
        `innovation_log_likelihood(e, s.diag_embed())[0] - R.logdet() / 2`.

    Example:
        >>> members = torch.tensor([[-1.0], [0], [1]])
        >>> serial_update(members, members, torch.tensor([4.0]), torch.tensor([[1 / 3]]))[0]
        tensor([[2.5000],
                [3.0000],
                [3.5000]])
    """
    (mean, anomalies), (count, size) = centre(members), members.shape[-2:]
    spread, innovation = _whitened(predicted, y, observation_error)
    parts = mean, anomalies, spread, innovation
    batch = torch.broadcast_shapes(*(each.shape[:-2] for each in (*parts, perturbations) if each is not None))
    mean, anomalies, spread, innovation = (each.expand(*batch, -1, -1) for each in parts)
    # The last row is the mean. In the observations' columns it is the forecast less y.
    table = torch.cat([torch.cat([anomalies, spread], -1), torch.cat([mean, -innovation], -1)], -2)
    innovations, variances = [], []
    for j in range(y.shape[-1]):
        own, misfit = table[..., size + j, None].split_with_sizes((count, 1), -2)
        covariance = own.mT @ table[..., :count, :] / (count - 1)
        variance = covariance[..., size + j, None] + 1
        gain = covariance / variance if weights is None else covariance * weights[j] / variance
        pull = own / (1 + variance.rsqrt()) if perturbations is None else own - perturbations[..., j, None]
        table = torch.addcmul(table, torch.cat([pull, misfit], -2), gain, value=-1)
        innovations.append(-misfit[..., 0])
        variances.append(variance[..., 0].clone())  # a view would keep the whole row alive
    return table[..., :count, :size] + table[..., count:, :size], torch.cat(innovations, -1), torch.cat(variances, -1)


def _whitened(predicted: Tensor, y: Tensor, error: Tensor | Matrix | None) -> tuple[Tensor, Tensor]:
    """The anomalies of `predicted`, and the innovation `(*, 1, m)`, in units that make R the identity."""
    mean, anomalies = centre(predicted)
    innovation = (y.unsqueeze(-2) - mean).to(mean.dtype)
    if error is None:
        return anomalies, innovation
    matrix = as_matrix(error, mean)
    return matrix.whiten(anomalies), matrix.whiten(innovation)
