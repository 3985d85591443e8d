"""Dynamics stated as an `Emulator` of a `Field` give every method the same run, even beside a past that they ignore."""

from dataclasses import dataclass

import numpy as np
import pytest
from generated.cases import Case
from generated.methods import METHODS, case_for
from generated.running import assimilate, estimates, tables

import torchassim as ta

MEMBERS = 24
PLAIN = {"dynamics": "function", "times": "regular"}
TAKE_FUNCTIONS = [name for name, (_, allowed) in METHODS.items() if "dynamics" not in allowed]
# These would take a past that has no error for one that has.
REFUSE_A_HISTORY = ("VMPF", "BatchEM", *(name for name in METHODS if "OnlineEM" in name))
# These use the covariance of the whole state, so its size changes their draws or their sampling error.
SEE_THE_PAST = ("SIR with jitter", "Smoother", "iterative Laplace")
QUICK = ("tapered", "local Smoother")


@dataclass(frozen=True, repr=False)
class Emulated(Case):
    history: int = 1

    def dynamics(self):
        euler = super().dynamics()

        def network(states, time, forcing=None):
            return euler(states[:, -1:], time, 1, None if forcing is None else forcing[:, None])

        return ta.Emulator(network, ta.Field(self.size), self.history, chunk=1000)


def results(name, case):
    result = assimilate(METHODS[name][0](case, MEMBERS), case.data())
    fields = ("mean", "spread", "smoothed_mean", "smoothed_spread", "log_likelihood")
    return tables(result, [field for field in fields if field in result.to_xarray()]) | estimates(result)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in TAKE_FUNCTIONS]
)
@pytest.mark.parametrize("history", [1, 2])
def test_an_emulator_gives_the_run_of_its_function(name, history):
    case = case_for(name, 0, **PLAIN)
    emulated = Emulated(**vars(case), history=history)
    if history > 1 and name in REFUSE_A_HISTORY:
        with pytest.raises(ValueError, match=r"history|past states"):
            results(name, emulated)
        return
    expected, found = results(name, case), results(name, emulated)
    for key, table in expected.items():
        if history > 1 and name in SEE_THE_PAST:
            assert found[key].shape == table.shape
            assert np.isfinite(found[key]).all()
            continue
        if history > 1 and key.startswith("smoothed"):
            # A lag's damping is measured over the whole state, so the two agree to a mean's Monte Carlo error.
            assert (np.abs(found[key] - table) < expected["smoothed_spread"] / MEMBERS**0.5).all(), key
            continue
        np.testing.assert_allclose(found[key], table, rtol=1e-4, atol=1e-5, err_msg=key)
