"""Checks of the matrix that a user's `Covariance.build` returns."""

from itertools import zip_longest

from torch import Tensor

from torchassim.model.parameters.component import Component
from torchassim.numerics.matrices import DenseMatrix, DiagonalMatrix, NoiseMatrix


def is_built_by_user(covariance: Component) -> bool:
    """Whether a user wrote its `build`."""
    return not str(getattr(covariance.build, "__module__", None)).startswith("torchassim.")


def conformed(covariance: Component, built: object, size: int) -> NoiseMatrix:
    """What `covariance` has `built`, for `size` sites and in its dtype. No values are read, so a device never waits.

    A lone variance and another dtype are converted and not refused, since they leave no doubt of what was meant.
    """
    label = f"{type(covariance).__name__}.build"
    if not isinstance(built, NoiseMatrix):
        raise TypeError(
            f"{label} returned a {type(built).__name__}. Return DenseMatrix(matrix) or DiagonalMatrix(variances), "
            "from torchassim.extend."
        )
    if type(built) not in (DenseMatrix, DiagonalMatrix):
        return built
    kind, rank = type(built).__name__, 1 if isinstance(built, DiagonalMatrix) else 2
    given = entries = built.diagonal() if rank == 1 else built.dense()
    if not isinstance(given, Tensor):
        raise TypeError(f"{label} put a {type(given).__name__} in its {kind}. Make it a tensor.")
    if rank == 1 and given.shape[-1:] != (size,) and given.shape[-1:].numel() == 1:
        entries = given.expand(*given.shape[:-1], size)
    if entries.shape[-rank:] != (size,) * rank or not _follows_numbers(covariance, entries.shape[:-rank]):
        needed = ", ".join(["*lead", *[str(size)] * rank])
        raise ValueError(
            f"{label} returned a {kind} of shape {tuple(given.shape)}, but {size} sites need ({needed}), "
            "where lead is that of its unknown numbers, if any. An unknown scalar is (*lead, 1), so write "
            "DiagonalMatrix(v * v.new_ones(size)) or DenseMatrix(v[..., None] * matrix)."
        )
    numbers = (each for each in (*covariance.buffers(), *covariance.parameters()) if each.is_floating_point())
    entries = entries.to(next(numbers, entries).dtype)
    return built if entries is given else DiagonalMatrix(entries) if rank == 1 else DenseMatrix(entries)


def _follows_numbers(covariance: Component, lead: tuple[int, ...]) -> bool:
    """Whether `lead` has a matrix for each draw of the unknowns, and only one if there are none."""
    leads = [getattr(covariance, name).shape[: -max(len(shape), 1)] for name, shape in covariance.shapes.items()]
    if not any(leads) and _is_known(covariance):
        return lead[-1:] in ((), (1,))
    return all(
        needed in (1, found) for own in leads for needed, found in zip_longest(own[::-1], lead[::-1], fillvalue=1)
    )


def _is_known(covariance: Component) -> bool:
    """Unknowns, at any depth, are filled in on a transient copy."""
    return not vars(covariance).get("_transient")


def check_values(covariance: Component, matrix: NoiseMatrix) -> None:
    """Refuse a `matrix` that a factorisation, which reads one triangle, or a draw would silently take for another."""
    label, variances = f"{type(covariance).__name__}.build", matrix.diagonal()
    if isinstance(matrix, DenseMatrix):
        sd = variances.abs().sqrt()
        if ((matrix.matrix - matrix.matrix.mT).abs() > 1e-3 * sd.unsqueeze(-1) * sd.unsqueeze(-2)).any():
            raise ValueError(
                f"{label} returned a matrix that is not symmetric. Fill both triangles, or for a factor L return "
                "DenseMatrix(L @ L.mT)."
            )
    # A run may never use the draw of an unknown that is on trial.
    if _is_known(covariance) and (variances < -1e-6 * variances.abs().max()).any():
        raise ValueError(
            f"{label} returned a negative variance. Check its formula, and give its numbers a domain, such as POSITIVE."
        )
