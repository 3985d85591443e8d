"""The observation error of readings whose places change. The model holds it for one site of each variable."""

from collections.abc import Sequence

from torchassim._runtime.checks import abridge
from torchassim.model.covariances.base import Covariance, Diagonal
from torchassim.model.covariances.kernels import Kernel
from torchassim.model.covariances.sums import terms_of
from torchassim.model.geometry.sites import Sites
from torchassim.model.observation.measurements import Measurement
from torchassim.model.observation.regression import Regression
from torchassim.numerics.matrices import DiagonalMatrix, NoiseMatrix
from torchassim.numerics.sums import add_matrices


def require_by_variable(error: Covariance, names: Sequence[str]) -> None:
    """Refuse a variance for each site, where there are only the state's variables with these `names`."""
    for term in terms_of(error):
        if isinstance(term, Diagonal) and term.shapes.get("variance") not in ((), (len(names),)):
            raise ValueError(
                "Readings whose places change have no sites. Give their Diagonal one variance, or a plain list with "
                f"one for each of: {abridge(names)}."
            )


def require_movable(error: Covariance, measurement: Measurement, regression: Regression | None) -> None:
    """Refuse parts that belong to fixed sites."""
    for term in terms_of(error):
        if not (isinstance(term, Diagonal) or (isinstance(term, Kernel) and not any(term.shapes.values()))):
            raise ValueError(
                f"Readings whose places change cannot have this {type(term).__name__} as their error. Use Diagonal, "
                "with one variance or one for each variable; a kernel with single numbers; or a sum of those."
            )
    if any(measurement.shapes.values()):
        raise ValueError(
            f"Readings whose places change have no sites, so give {type(measurement).__name__} single numbers."
        )
    if regression is not None:
        raise ValueError(
            "A regression cannot go with readings whose places change. Give the dynamics a mean, or subtract the "
            "readings' bias first."
        )


def error_at(error: Covariance, sites: Sites) -> NoiseMatrix:
    """R for one cycle's `sites`."""
    if not isinstance(error, Diagonal):
        terms = terms_of(error)
        return error.on(sites)() if len(terms) == 1 else add_matrices([error_at(term, sites) for term in terms])
    variances = error().diagonal()
    if sites.variable_index is None:
        return DiagonalMatrix(variances.expand(*variances.shape[:-1], sites.size))
    return DiagonalMatrix(variances.index_select(-1, sites.variable_index))
