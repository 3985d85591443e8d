"""Telling, from how a model is written, whether an unknown only multiplies variances."""

from torchassim._runtime.host import is_ours
from torchassim.model.covariances.base import Diagonal
from torchassim.model.covariances.kernels import Kernel
from torchassim.model.covariances.sums import terms_of
from torchassim.model.parameters.binding import Slots
from torchassim.model.parameters.expressions import Derived, Expression
from torchassim.model.parameters.unknowns import Unknown
from torchassim.model.state_space import StateSpaceModel


def is_scale(model: StateSpaceModel, name: str) -> bool:
    """Whether each term of Q and R is proportional to the number `name` or free of it, and nothing else has it."""
    elsewhere = (model.slots[part].names for part in ("dynamics", "operator", "measurement"))
    if model.unknowns[name].shape or any(name in names for names in elsewhere):
        return False
    for part in ("model_error", "observation_error"):
        for covariance in terms_of(getattr(model, part)) if name in model.slots[part].names else ():
            if name not in Slots(covariance).names:
                continue
            if not (is_ours(covariance) and isinstance(covariance, Diagonal | Kernel)):
                return False
            users = [key for key, slot in covariance._modules.items() if name in getattr(slot, "names", ())]
            if users != ["variance"] or not _is_proportional(getattr(covariance, users[0]), name):
                return False
    return True


def _is_proportional(expression: Expression, name: str) -> bool:
    if not isinstance(expression, Derived):
        return isinstance(expression, Unknown) and expression.name == name
    left, right = expression.left, expression.right
    if name in right.names:
        return expression.symbol == "*" and name not in left.names and _is_proportional(right, name)
    return expression.symbol in ("*", "/") and _is_proportional(left, name)
