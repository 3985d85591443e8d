import pytest
import torch
from support import random, run, tensor, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta
from torchassim._runtime import memory
from torchassim.analysis import letkf
from torchassim.analysis.localization import neighbours
from torchassim.functional import transforms
from torchassim.model.parameters.binding import shallow_copy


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
    monkeypatch.setattr(letkf, "many_transforms", transforms._plainly)
    monkeypatch.setattr(neighbours, "_MOST_WEIGHTS_KEPT", 0)
    monkeypatch.setattr(memory, "_CPU_CHUNK", 3000)
    assert_close(fast, outcome(), rtol=1e-10, atol=1e-11)


def _uneven():
    """A field of two channels, with a dense track in one corner, a few readings elsewhere, and most of it unread."""
    field = ta.Field((24, 20), channels=2, periodic=(True, False))
    points = torch.cat([3 * random(1).uniform((150, 2)), 19 * random(2).uniform((6, 2))])
    operator = ta.Interpolation(field.at(points), variable="channel1")
    initial = {"mean": 0, "covariance": ta.Diagonal(1)}
    return ta.StateSpaceModel(ta.AR1(1.0), ta.Diagonal(0.7), initial, operator=operator, sites=field)


def test_uneven_readings_give_each_domain_its_own_etkf_from_tables_that_follow_the_pairs(monkeypatch):
    monkeypatch.setattr(neighbours, "_DOMAINS_PER_TREE", 50)
    monkeypatch.setattr(neighbours, "_FREE_PADDING", 0)
    model, taper, members, y = _uneven(), ta.GaspariCohn(1.5), random(3).normal((6, 960)), random(4).normal((156,))
    enkf = ta.Filter(model, 6, ta.LETKF(domain_size=3), taper)
    found, analysis = enkf(enkf.initialize(members=members), y)[0].members, enkf.cycle.analysis

    mean, predicted = members.mean(0), model.operator(members)
    distances, pairs = model.sites.distances(model.operator.sites), 0
    for sites in analysis.domains.sites:
        roots = (taper(distances[sites].mean(0)) / 0.7).sqrt()
        white, misfit = (predicted - predicted.mean(0)) * roots / 5**0.5, (y - predicted.mean(0)) * roots
        expected = mean[sites] + transforms.ensemble_transform(white, misfit[None], (members - mean)[:, sites])
        assert_close(found[:, sites], expected)
        pairs += int((roots > 0).sum())
    assert len(analysis.distances) < 1.4 * pairs < analysis.domains.distances.numel() / 5


def test_a_copy_reaches_to_new_readings_and_leaves_the_original_alone():
    model, members, y = _uneven(), random(3).normal((6, 960)), random(4).normal((156,))
    operator = ta.Interpolation(model.sites.at([[20.5, 3], [11, 17.2]]), variable="channel0")
    other = ta.StateSpaceModel(ta.AR1(1.0), ta.Diagonal(0.7), model.initial, operator=operator, sites=model.sites)
    first, second = (ta.Filter(each, 6, ta.LETKF(domain_size=3), ta.GaspariCohn(1.5)) for each in (model, other))
    before = first(first.initialize(members=members), y)[0].members
    moved = shallow_copy(first.cycle.analysis)
    moved.reach_to(other, 3.0)
    assert_close(moved.domains, second.cycle.analysis.domains)
    assert torch.equal(first(first.initialize(members=members), y)[0].members, before)
