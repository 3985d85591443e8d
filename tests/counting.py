"""Counting what a piece of code would cost on a GPU, while it runs on the CPU."""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# These hand the host a value, a shape or an error code.
WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"),
}
# Torch has no deterministic form of these on CUDA.
UNREPEATABLE = {"median.dim", "nanmedian.dim", "histc.default", "put_.default", "grid_sampler_2d_backward.default"}


class Costs:
    """`operations` and `waits` by name. An operation launches at least one kernel; in a wait, the host stands idle."""

    def __init__(self):
        self.operations, self.waits = Counter(), Counter()


class _Operations(TorchDispatchMode):
    def __init__(self, costs):
        super().__init__()
        self.costs = costs

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        has_mask = name in ("index", "index_put", "index_put_") and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        if name in WAITING or has_mask:
            self.costs.waits[name] += 1
        if not func.is_view and not name.startswith(("empty", "new_empty", "_unsafe_view", "_local_scalar")):
            self.costs.operations[func.__name__] += 1
        return func(*args, **(kwargs or {}))


class _Reads(TorchFunctionMode):
    """On the CPU these reach no operation. It also answers `is_cpu`, so that no shortcut for the CPU is taken."""

    def __init__(self, costs):
        super().__init__()
        self.costs = costs

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func == torch.Tensor.is_cpu.__get__:
            return False
        if func in (torch.Tensor.tolist, torch.Tensor.numpy):
            self.costs.waits[func.__name__] += 1
        return func(*args, **(kwargs or {}))


@contextmanager
def counting():
    """The `Costs` of the block. Copies from the host to the device are not seen."""
    costs = Costs()
    with _Reads(costs), _Operations(costs):
        yield costs
