"""What an analysis or a learner of your own is built from."""

from torchassim.analysis.base import Analysis, Forecast, Update
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.learners.base import Aftermath, Learner, Origin
from torchassim.numerics.matrices import DenseMatrix
from torchassim.numerics.random import Random

__all__ = [
    "Aftermath",
    "Analysis",
    "DenseMatrix",
    "Forecast",
    "Innovation",
    "Learner",
    "Observed",
    "Origin",
    "Random",
    "Update",
]
