"""Telling the user why a cycle failed."""

from torch import Tensor

from torchassim.analysis.base import Memory
from torchassim.cycle.mending import JITTERED, REPLACED
from torchassim.model.expressions import Values
from torchassim.model.state_space import StateSpaceModel, indefinite_message

NO_SPREAD = (
    "the members are identical, so no observation can move them. Give the initial state a variance above zero, and "
    "the model a model_error; or look for a huge value, which rounds their differences away."
)


class FilterError(RuntimeError):
    """A cycle gave numbers that are not finite, or members without spread."""


def explain_failure(model: StateSpaceModel, values: Values, forecast: Tensor, y: Tensor, time: float) -> str:
    """The most likely cause, and what to try."""
    if y.isinf().any():
        return f"observation {int(y.isinf().nonzero()[0, -1])} is infinite. Mark missing values with NaN."
    failed = ~forecast.square().isfinite().all(-1)
    if failed.any():
        return (
            f"{int(failed.sum())} of {failed.numel()} members blew up in the dynamics. Try a shorter integration "
            "step, less inflation, or a narrower initial distribution or prior; or replace_failed."
        )
    for name, value in values.items():
        if not value.isfinite().all():
            return f"the values drawn for {name} are not finite. Try a narrower prior."
    for part in ("model_error", "observation_error"):
        if getattr(model, part) is not None and not model.part(part, values, time).is_valid().all():
            return indefinite_message(part)
    return (
        "the covariance of the innovations is not positive definite"
        + (", or the likelihood has no finite gradient in the unknowns" if values else "")
        + ". Check that the observation error is above zero, that the operator gives finite values, that any taper "
        "on a ring has a half-width of at most a quarter of it, and that the members have not diverged; or try float64."
    )


def mending_cautions(memory: Memory) -> list[str]:
    """What the cycle has had to mend, in the run that needed most."""
    reports = {
        REPLACED: "{} members blew up and were replaced, which favours tame trajectories. Try a shorter step.",
        JITTERED: (
            "In {} cycles Q or R was singular to within rounding, and its draws relied on a jitter of that size on "
            "the diagonal. If it should have full rank, try a rougher kernel, a shorter length or float64."
        ),
    }
    return [
        text.format(count) for name, text in reports.items() if name in memory and (count := int(memory[name].max()))
    ]
