"""What should not matter to a method does not: units, origins, the order of sites, a hair of time, how it is run."""

import copy

import numpy as np
import pytest
import torch
from generated.cases import CHOICES
from generated.methods import METHODS, case_for
from generated.running import assimilate, estimates, seeds, tables

import torchassim as ta

MEMBERS, COPIES = 24, 30


def other_than(part, *kinds):
    return {part: tuple(each for each in CHOICES[part] if each not in kinds)}


# One set of bands cannot serve components in different units, nor sites in another order.
BY_SITE = other_than("model_error", "Banded") | other_than("observation_error", "Banded")
BY_SITE |= other_than("dynamics", "Transect")


def results(name, case, copies=1, members=MEMBERS, elapsed=None):
    """What a run says of the state and of each unknown, as `(runs, ...)`."""
    data = case.data(copies)
    if elapsed is not None:  # `Observations` would round such times, and give a long step its rows
        data.elapsed = elapsed
    result = assimilate(METHODS[name][0](case, members), data)
    fields = ("mean", "spread", "smoothed_mean", "smoothed_spread", "log_likelihood")
    found = tables(result, [field for field in fields if field in result.to_xarray()])
    return found | estimates(result)


def restored(found, case, scale, shift, order):
    """The results of `case.recast(scale, shift, order)`, in the terms of `case`."""
    gain, columns = case.readings_follow(scale, order)
    back = {}
    for name, table in found.items():
        units, places = (gain, columns) if name.startswith("observation_error") else (scale, order)
        places = np.argsort(places)
        if name == "log_likelihood":
            table = table + np.nansum(0 * case.values + np.log(gain), -1).T.repeat(len(table) // case.runs, 0)
        elif name.endswith(("mean", "spread")):
            table = (table[..., places] - (shift if name.endswith("mean") else 0)) / units
        elif name.endswith(".matrix"):
            table = table[..., places, :][..., places] / np.outer(units, units)
        elif name.endswith(".factor"):
            table = table[..., places, :] / units[:, None]
        elif name.endswith(".variance"):
            table = table[..., places] / units**2
        back[name] = table
    return back


@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize("name", METHODS)
def test_other_units_and_origins_give_the_same_run(name, seed):
    # A singular matrix has no one root, so its draws differ. The convergence tests hold those in other units.
    parts = BY_SITE | other_than("model_error", "Banded", "singular") | other_than("operator", "Interpolation")
    case, generator = case_for(name, seed, **parts), np.random.default_rng(seed)
    scale, order = generator.permutation([1e-7, 1e5, 1, 300][: case.size]), np.arange(case.size)
    shift = scale * generator.uniform(-300, 300, case.size)
    found = restored(results(name, case.recast(scale, shift)), case, scale, shift, order)
    for field, right in results(name, case.recast()).items():
        np.testing.assert_allclose(found[field], right, rtol=1e-4, atol=1e-4, err_msg=f"{field} of {case}")


@pytest.mark.parametrize("seed", seeds(0, 2))
@pytest.mark.parametrize("name", METHODS)
def test_writing_numbers_entry_by_entry_gives_the_same_run(name, seed):
    case = case_for(name, 40 + seed, written="whole")
    found = results(name, case.replace(parts=case.parts | {"written": "by entry"}))
    for field, right in results(name, case).items():
        np.testing.assert_allclose(found[field], right, rtol=1e-6, atol=1e-6, err_msg=f"{field} of {case}")


def assert_alike(found, right, case):
    """Other draws give other runs, so the means over independent copies are compared."""
    for field in right:
        pair = [each[field].reshape(case.runs, COPIES, -1) for each in (found, right)]
        error = np.sqrt(sum(each.var(1, ddof=1) for each in pair) / COPIES)
        error = 5.5 * error + 2e-3 + 1e-5 * np.abs(pair[1].mean(1))  # an exact method has no scatter
        assert (np.abs(pair[0].mean(1) - pair[1].mean(1)) < error).all(), f"{field} of {case}"


@pytest.mark.parametrize("seed", seeds(0, 2))
@pytest.mark.parametrize("name", METHODS)
def test_the_order_of_the_sites_does_not_matter(name, seed):
    case = case_for(name, 10 + seed, **BY_SITE)
    scale, order = np.ones(case.size), np.roll(np.arange(case.size)[::-1], 1)
    found = restored(results(name, case.recast(order=order), COPIES, 100), case, scale, 0, order)
    assert_alike(found, results(name, case.recast(), COPIES, 100), case)


@pytest.mark.parametrize("seed", seeds(0, 2))
@pytest.mark.parametrize("name", METHODS)
def test_moving_times_by_a_hair_does_not_matter(name, seed):
    case = case_for(name, 20 + seed, dynamics=("AR1", "AR1 by site", "function"), times="irregular")
    whole = np.array([1.0, 1, 4, 1, 3, 2, 1])
    moved = whole + 1e-6 * np.array([0, 1, 1, -1, -1, 1, -1])
    assert_alike(results(name, case, COPIES, 100, moved), results(name, case, COPIES, 100, whole), case)


def tensors_of(*things):
    found = {}
    for number, thing in enumerate(things):
        named = thing.state_dict() if isinstance(thing, torch.nn.Module) else vars(thing)
        found |= {(number, name): value.clone() for name, value in named.items() if isinstance(value, torch.Tensor)}
    return found


@pytest.mark.parametrize("seed", seeds(1, 3))
@pytest.mark.parametrize("name", METHODS)
def test_the_layer_equals_assimilate_and_neither_changes_its_arguments(name, seed):
    case = case_for(name, 30 + seed)
    method, data, pristine = METHODS[name][0](case, MEMBERS), case.data(), copy.deepcopy(case)
    before = tensors_of(method, data)
    whole = assimilate(method, data, seed=3)
    if isinstance(method, ta.Filter | ta.KalmanFilter):
        state, total = method.initialize(3, data.batch), 0
        for cycle, y in enumerate(data.values):
            forcing, error_sd = (None if table is None else table[cycle] for table in (data.forcing, data.error_sd))
            earlier, kept = state, copy.deepcopy(state.detach())
            state, step = method(state, y, float(data.elapsed[cycle]), forcing, error_sd)
            total = total + step.log_likelihood.detach()
            torch.testing.assert_close(earlier.detach(), kept, rtol=0, atol=0, equal_nan=True)
        torch.testing.assert_close(state.ensemble, whole.state.ensemble, rtol=1e-9, atol=1e-9)
        assert float(total.mean()) == pytest.approx(whole.scores["log_likelihood"])
    torch.testing.assert_close(tensors_of(method, data), before, rtol=0, atol=0, equal_nan=True)
    np.testing.assert_array_equal(case.values, pristine.values)
    np.testing.assert_array_equal(case.matrix.table, pristine.matrix.table)
