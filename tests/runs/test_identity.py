"""A folder is resumed by the same functions, and by no others."""

import argparse
import functools
import os
import subprocess
import sys
import threading
import types
import warnings

import kills
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import interpolate, sparse
from scipy.sparse.linalg import splu
from support import Crash, transect
from torch import nn

import torchassim as ta
from torchassim.model.description import describe

pytestmark = [pytest.mark.filterwarnings("ignore:The "), pytest.mark.usefixtures("no_results_on_disk")]
VALUES = ta.simulate(transect(), 20).values


def filter_of(dynamics, **parts):
    return ta.Filter(transect(dynamics=dynamics, sites=ta.Line(5), **parts), 6)


def assimilate(dynamics, out, cycles=2, **options):
    return ta.assimilate(filter_of(dynamics), VALUES[:cycles], out, progress=False, **options)


def scale(x, rate=1.0):
    return rate * x


def defined(source, **names):
    exec(source, names)
    return names["step"]


class Scaler:
    def __init__(self, rate):
        self._rate, self.lock = rate, threading.Lock()

    def __call__(self, x):
        return self._rate * x


class Slotted:
    __slots__ = ("rate",)

    def __init__(self, rate):
        self.rate = rate

    def step(self, x):
        return self.rate * x


class Holder(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def holding(value, read=float):
    return lambda x: read(value) * x


def module_with(**names):
    vars(module := types.ModuleType("settings")).update(names)
    return module


def hooked(rate):
    (module := nn.Identity()).register_forward_hook(lambda module, args, x: rate * x)
    return module


DYNAMICS = {
    "partial keyword": lambda rate: functools.partial(scale, rate=rate),
    "partial argument": lambda rate: functools.partial(torch.mul, rate),
    "closure": lambda rate: lambda x: rate * x,
    "default": lambda rate: lambda x, rate=rate: rate * x,
    "keyword-only default": lambda rate: lambda x, *, rate=rate: rate * x,
    "callable object": Scaler,
    "bound method": lambda rate: Slotted(rate).step,
    "global": lambda rate: defined("def step(x): return RATE * x", RATE=rate),
    "global of a helper": lambda rate: defined("def f(): return [R for _ in 'a'][0]\nstep = lambda x: f() * x", R=rate),
    "another module": lambda rate: defined("def step(x): return settings.R * x", settings=module_with(R=rate)),
    "constant": lambda rate: defined(f"step = lambda x: {rate} * x"),
    "body": lambda rate: (lambda x: x + x) if rate == 0.5 else (lambda x: x - x),
    "nested function": lambda rate: defined(f"def step(x):\n def f(): return {rate}\n return f() * x"),
    "method": lambda rate: defined(f"class A(M):\n def forward(self, x): return {rate} * x\nstep = A()", M=nn.Module),
    "class attribute": lambda rate: type("Sub", (Scaler,), {"_rate": rate, "__init__": lambda self: None})(),
    "array": lambda rate: holding(np.full(2000, rate), np.mean),
    "long list": lambda rate: holding([*range(500), rate], lambda values: values[-1]),
    "complex tensor": lambda rate: holding(torch.tensor([1j * rate], dtype=torch.complex128), torch.imag),
    "sparse": lambda rate: holding(sparse.csr_array([[rate]]), lambda matrix: matrix.sum()),
    "table": lambda rate: holding(pd.DataFrame({"a": [rate]}), lambda table: table["a"][0]),
    "labelled array": lambda rate: holding(xr.DataArray([rate]), lambda array: array.item()),
    "interpolator": lambda rate: holding(interpolate.interp1d([0, 1], [rate, 1]), lambda f: float(f(0))),
    "decorated": lambda rate: torch.no_grad()(functools.cache(lambda x: rate * x)),
    "in a module": lambda rate: Holder(Scaler(rate)),
    "hook": hooked,
    "unregistered part": lambda rate: Holder(ta.AR1(rate).forward),
    "tendency": lambda rate: ta.Flow(lambda x: -rate * x, 0.1),
    "NumPy": lambda rate: ta.FromNumPy(functools.partial(np.multiply, rate)),
    "vector": lambda rate: ta.AR1(0.5, np.full(5, rate)),
}


@pytest.mark.parametrize("name", DYNAMICS)
def test_a_changed_number_is_refused_and_the_same_one_resumes(name, tmp_path):
    assimilate(DYNAMICS[name](0.5), tmp_path)
    with pytest.raises(ValueError, match=r"dynamics.* was .* and is .*another output folder"):
        assimilate(DYNAMICS[name](0.5 + 1e-12), tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*compared")
        assert assimilate(DYNAMICS[name](0.5), tmp_path).resumed_from_cycle == 2


def test_the_refusal_names_the_number_and_a_way_to_go_on(tmp_path, monkeypatch):
    assimilate(functools.partial(scale, rate=0.9), tmp_path)
    with pytest.raises(ValueError, match=r"rate.* was 0.9 and is 0.1.*TORCHASSIM_ACCEPT_CHANGES=1"):
        assimilate(functools.partial(scale, rate=0.1), tmp_path)
    monkeypatch.setenv("TORCHASSIM_ACCEPT_CHANGES", "1")
    with pytest.warns(UserWarning, match="was 0.9 and is 0.1"):
        assert assimilate(functools.partial(scale, rate=0.1), tmp_path, 3).resumed_from_cycle == 2


def test_what_the_function_does_not_read_may_change(tmp_path):
    source = "def step(x): return args.rate * config['rate'] * x"
    for epochs, text in (1, source), (2, "\n\n" + source.replace(": ", ":\n 'A docstring.'\n # A comment.\n ")):
        step = defined(text, args=argparse.Namespace(rate=0.5, epochs=epochs), config={"rate": 1, "epochs": epochs})
        result = assimilate(step, tmp_path)
    assert result.resumed_from_cycle == 2


def counting(rate=0.5):
    notes, cache = {"calls": 0, "rate": rate}, {}

    def step(x):
        notes.update(calls=notes["calls"] + 1)
        return cache.setdefault(x.shape, notes["rate"]) * x

    return step


def test_scratch_space_does_not_stop_a_rerun_or_hide_a_change(tmp_path):
    with pytest.raises(ZeroDivisionError):
        assimilate(step := counting(), tmp_path, 4, checkpoint_every=1, callbacks=[Crash(3)])
    with pytest.warns(UserWarning, match="calls.* cannot be compared"):
        assert assimilate(step, tmp_path, 4).resumed_from_cycle == 2
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*compared")
        assert assimilate(counting(), tmp_path, 4).resumed_from_cycle == 4
    with pytest.raises(ValueError, match=r"rate.* was 0.5 and is 0.1"):
        assimilate(counting(0.1), tmp_path, 4)


def test_a_cache_that_an_earlier_run_filled_does_not_stop_a_rerun(tmp_path):
    def program():
        step = defined("def step(x): return CACHE.setdefault('rate', 0.5) * x", CACHE={})
        return [assimilate(step, tmp_path / name).resumed_from_cycle for name in "ab"]

    assert program() == [0, 0]
    with pytest.warns(UserWarning, match="CACHE cannot be compared"):
        assert program() == [2, 2]


def test_what_cannot_be_read_is_named_on_resuming(tmp_path):
    def step():
        return holding(splu(sparse.csc_array([[2.0]])), lambda factors: factors.solve(np.ones(1)).item())

    assimilate(step(), tmp_path)
    with pytest.warns(UserWarning, match="value cannot be compared"):
        assert assimilate(step(), tmp_path).resumed_from_cycle == 2


def test_a_description_has_every_digit_of_a_large_vector():
    assert describe(ta.AR1(0.5, np.full(5, 5400000.1))) != describe(ta.AR1(0.5, np.full(5, 5400000.2)))


def test_a_checkpoint_that_knows_no_functions_resumes_with_a_warning(tmp_path):
    assimilate(functools.partial(scale, rate=0.5), tmp_path)
    checkpoint = torch.load(path := kills.newest(tmp_path), weights_only=True)
    del checkpoint["torchassim"]["contents"], checkpoint["torchassim"]["scratch"]
    torch.save(checkpoint, path)
    with pytest.warns(UserWarning, match="functions cannot be compared"):
        assert assimilate(functools.partial(scale, rate=0.5), tmp_path, 3).resumed_from_cycle == 2


def test_training_sees_functions_frozen_weights_and_its_schedule(tmp_path):
    def train(rate=0.5, frozen=0.1, decay=0.9, patience=2):
        dynamics = Holder(counting(rate))
        dynamics.frozen = nn.Parameter(torch.tensor(frozen), requires_grad=False)
        scheduler = functools.partial(torch.optim.lr_scheduler.LambdaLR, lr_lambda=lambda epoch: decay**epoch)
        filter = filter_of(dynamics, model_error=ta.Diagonal(ta.Trained(1.0)))
        options = {"epochs": 1, "burn_in": 1, "scheduler": scheduler, "patience": patience, "progress": False}
        return ta.train(filter, VALUES, tmp_path, **options)

    train()
    for name in "rate", "decay", "patience":
        with pytest.raises(ValueError, match=f"{name}.* was"):
            train(**{name: 1 if name == "patience" else 0.2})
    with pytest.warns(UserWarning, match="frozen was .* those of the checkpoint"):
        train(frozen=0.2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*compared")
        assert train().summary["resumed_from_window"] == 2


SCRIPT = """
import sys, numpy as np, torchassim as ta
NAMES, MARK = {"a", "b", "c", "d"}, object()
class Step:
    table = {name: len(name) for name in NAMES}
    def __call__(self, x, mark=MARK):
        return x * sum(self.table[name] for name in NAMES if name in {"a", "b", "z"}) / 4
model = ta.StateSpaceModel(Step(), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), sites=1)
print(ta.assimilate(ta.Filter(model, 5), np.ones(3), sys.argv[1], progress=False).resumed_from_cycle)
"""


@pytest.mark.slow
def test_a_moved_script_resumes_in_a_new_process(tmp_path):
    for seed, expected in (1, "0"), (2, "3"):
        (script := tmp_path / f"script_{seed}.py").write_text("\n" * seed + SCRIPT)
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        done = subprocess.run([sys.executable, script, tmp_path], env=environment, capture_output=True, text=True)
        assert done.stdout.strip() == expected, done.stderr


def test_the_order_of_a_dict_counts(tmp_path):
    def first_of(**rates):
        return holding(rates, lambda each: next(iter(each.values())))

    for _ in range(2):
        assimilate(first_of(a=0.9, b=0.1), tmp_path)
    with pytest.raises(ValueError, match="order"):
        assimilate(first_of(b=0.1, a=0.9), tmp_path)


def test_another_order_warns_where_it_may_not_count(tmp_path):
    assimilate(holding({"a": 0.9, "b": 0.1}, lambda each: each[next(iter(each))]), tmp_path)
    with pytest.warns(UserWarning, match="order.* cannot be compared"):
        assimilate(holding({"b": 0.1, "a": 0.9}, lambda each: each[next(iter(each))]), tmp_path)
