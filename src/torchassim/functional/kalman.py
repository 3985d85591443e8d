"""The Kalman filter's equations. There are n components of the state and m observations."""

from torch import Tensor

from torchassim.numerics.gaussian import Terms
from torchassim.numerics.matrices import Matrix, as_matrix


def forecast_covariance(covariance: Tensor, matrix: Tensor, model_error: Tensor) -> tuple[Tensor, Tensor]:
    """M P M' + Q, and M P, which is the covariance of the new state with the old. Source: Kalman (1960).

    Args:
        covariance: The last analysis's P, `(*, n, n)`.
        matrix: The dynamics M, `(*, n, n)`.
        model_error: Q, `(*, n, n)`.

    Example:
        >>> forecast_covariance(torch.tensor([[4.0]]), torch.tensor([[0.5]]), torch.eye(1))
        (tensor([[2.]]), tensor([[2.]]))
    """
    cross = matrix @ covariance
    return cross @ matrix.mT + model_error, cross


def kalman_update(
    mean: Tensor,
    covariance: Tensor,
    innovation: Tensor,
    cross_covariance: Tensor,
    innovation_covariance: Tensor | Matrix,
) -> tuple[Tensor, Tensor]:
    """mean + K e and P - K H P, with the gain K = P H' S^-1. Source: Kalman (1960).

    The subtraction loses digits where P is far larger than R. `KalmanFilter` takes square roots there.

    Args:
        mean: That of the forecast, `(*, n)`.
        covariance: Its P, `(*, n, n)`.
        innovation: e = y - H mean, `(*, m)`.
        cross_covariance: H P, `(*, m, n)`.
        innovation_covariance: S = H P H' + R, `(*, m, m)`.

    Example:
        >>> p = torch.tensor([[2.0]])
        >>> kalman_update(torch.zeros(1), p, torch.tensor([6.0]), p, p + 2)
        (tensor([3.]), tensor([[1.]]))
    """
    total = as_matrix(innovation_covariance, innovation)
    cross = total.whiten(cross_covariance.mT)
    covariance = covariance - cross @ cross.mT
    return mean + (total.whiten(innovation.unsqueeze(-2)) @ cross.mT).squeeze(-2), (covariance + covariance.mT) / 2


def innovation_log_likelihood(
    innovation: Tensor, covariance: Tensor | Matrix, count: Tensor | int | None = None
) -> tuple[Tensor, Tensor]:
    """log N(e; 0, S) = -(m log 2 pi + log |S| + e' S^-1 e) / 2, `(*,)`; and e in units that make S the identity.

    Source: Stroud, Katzfuss and Wikle (2016), equation 9.

    Args:
        innovation: e, `(*, m)`.
        covariance: S, `(*, m, m)`.
        count: The number of observations, if some are missing. Give those a zero in e, and the identity in S.

    Example:
        >>> innovation_log_likelihood(torch.tensor([2.0]), torch.tensor([[4.0]]))
        (tensor(-2.1121), tensor([1.]))
    """
    matrix = as_matrix(covariance, innovation)
    whitened = matrix.whiten(innovation.unsqueeze(-2)).squeeze(-2)
    terms = Terms((whitened * whitened).sum(-1), matrix.log_det())
    return terms.log_density(innovation.shape[-1] if count is None else count), whitened
