"""Numbers that change between the calls of a graph."""

import pytest
import torch

from torchassim._runtime.varying import Script, computed


def test_a_script_notes_branches_and_scalars():
    script = Script([7, 0.5], torch.zeros(()))
    cycle, time = script.arguments()
    found = torch.ones(2) * (1 / (cycle + 1)) + computed(max, time, 0.75) if cycle % 5 else None
    assert found.tolist() == [0.875, 0.875]
    assert script.suits([8, 3.0]) and not script.suits([10, 0.5])
    assert script.inputs([3, 2.0])[0][0][1:].tolist() == [0.25, 2.0]


@pytest.mark.parametrize("use", [int, float, hash, range, lambda number: "ab"[number]])
def test_a_varying_number_cannot_be_frozen_by_mistake(use):
    with pytest.raises(TypeError):
        use(Script([1], torch.zeros(())).arguments()[0])
