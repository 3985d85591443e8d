"""When a whole cycle, with its learners and their candidates, is worth one compiled graph."""

from torch import Tensor

from torchassim._runtime.routine import Routine
from torchassim._runtime.sharding import is_sharded
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.fast import FastCycle

_SMALL = 2**14  # elements of the members; beyond this the arithmetic outweighs the calls between the kernels


def is_one_graph(cycle: Cycle, members: Tensor) -> bool:
    if not isinstance(cycle, FastCycle) or cycle._compiler is None or not cycle._fuses or is_sharded("candidates"):
        return False
    return members.numel() <= _SMALL and Routine.can_run(members)
