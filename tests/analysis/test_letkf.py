import pytest
import torch
from support import random, run, tensor, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta
from torchassim._runtime import memory
from torchassim.analysis import letkf
from torchassim.functional import transforms


@pytest.mark.parametrize(("members", "domain_size"), [(10, 1), (10, 3), (24, 2)])
def test_series_chunks_and_kept_weights_change_no_value_or_gradient(members, domain_size, monkeypatch):
    values = with_gaps(1 + random().normal((4, 2, 50)))

    def outcome():
        numbers = tensor([0.5, 9, 4.1]).requires_grad_()
        model = transect(50, dynamics=ta.Transect(50, upper=numbers[0]), observation_error=ta.Diagonal(numbers[1]))
        smoothers = [
            ta.Smoother(model, members, lag, ta.LETKF(True, domain_size), ta.GaspariCohn(width))
            for lag, width in ((1, 4.1), (2, numbers[2]))
        ]
        states, totals = zip(*(run(each, values) for each in smoothers), strict=True)
        return [state.learners for state in states], torch.autograd.grad(sum(totals).sum(), numbers)

    series, by_series = [], transforms._by_series
    monkeypatch.setattr(transforms, "_by_series", lambda *parts: series.append(1) or by_series(*parts))
    fast = outcome()
    assert series
    monkeypatch.setattr(letkf, "many_transforms", transforms.ensemble_transform)
    monkeypatch.setattr(letkf, "_MOST_WEIGHTS_KEPT", 0)
    monkeypatch.setattr(memory, "_CPU_CHUNK", 3000)
    assert_close(fast, outcome(), rtol=1e-10, atol=1e-11)
