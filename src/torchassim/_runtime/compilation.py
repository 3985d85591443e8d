"""Compiling one pure method of a module, with a way back to eager execution."""

import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchassim._runtime.host import has_values, is_foreign, is_transformed
from torchassim._runtime.random import Random
from torchassim._runtime.tracing import CannotCompile, Graph, Slot, trace

_MOST_VARIANTS = 12  # a setting that changes at every call must not cost a graph each time
_tracing = ContextVar("tracing", default=False)  # a kernel within a kernel becomes part of its graph


class Compilable(nn.Module):
    """A module whose hot, pure part is `kernel`, which `graph_for` compiles.

    The kernel's arguments are tensors, plain values, tuples and dicts of them, and at most one `Random`.
    """

    compiles = True
    _compiler: "_Compiler | None" = None

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    def graph_for(self, *args: Any) -> Graph | None:
        """The compiled kernel, for arguments that differ from these only in their values and draws.

        None where it has to run eagerly. Finding it costs as much as a small kernel, so a loop asks once.
        """
        return None if self._compiler is None else self._compiler.graph(self, args)


def members_adjacent(members: Tensor) -> Tensor:
    """The same `members`, `(..., members, n)`, which a compiled graph must store, with the members adjacent.

    A stencil along the state then vectorises across the members, and is not recomputed by each of its readers.
    """
    if members.ndim < 2:
        return members
    stored = members.mT.contiguous()
    return stored.as_strided(stored.shape, stored.stride()).mT


def compile_kernels(root: nn.Module) -> None:
    """Have every `Compilable` within `root` compile its kernel when it is first called."""
    for module in root.modules():
        if isinstance(module, Compilable) and module.compiles and module._compiler is None:
            module._compiler = _Compiler()


def seconds_compiling(modules: Iterable[Compilable]) -> float:
    """The time that their kernels have taken to compile so far."""
    return sum(each._compiler.seconds for each in modules if each._compiler)


@contextmanager
def compiled_kernels(root: nn.Module) -> Iterator[None]:
    """`compile_kernels` for the length of a `with` block."""
    eager = [module for module in root.modules() if isinstance(module, Compilable) and module._compiler is None]
    compile_kernels(root)
    try:
        yield
    finally:
        for module in eager:
            module._compiler = None


class _Compiler:
    """The compiled variants of one kernel, by the shapes and plain values of its arguments."""

    def __init__(self) -> None:
        self.graphs: dict[tuple[Any, ...], tuple[Graph | None, list[Tensor]]] = {}
        self.failed = False
        self.seconds = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return _Compiler, ()

    def graph(self, module: Compilable, args: tuple[Any, ...]) -> Graph | None:
        if self.failed or _tracing.get():
            return None
        call = _Call(module, args)
        # Gradients need the eager graph.
        trains = torch.is_grad_enabled() and any(each.requires_grad for each in (*call.inputs, *call.constants))
        if trains or is_transformed() or not has_values(call.inputs[0]):
            return None
        key = tuple(call.key)
        if key not in self.graphs:
            if len(self.graphs) >= _MOST_VARIANTS:
                return None
            token, began = _tracing.set(True), time.perf_counter()
            try:
                # Holding the constants keeps their ids, which are in the key, from being reused.
                self.graphs[key] = trace(module.kernel, args, call.lifted), call.constants
            except CannotCompile as failure:
                self.failed = True
                warnings.warn(f"Could not compile, so running eagerly ({failure})", RuntimeWarning, stacklevel=2)
                return None
            finally:
                _tracing.reset(token)
                self.seconds += time.perf_counter() - began
        graph = self.graphs[key][0]
        return graph and graph._replace(held=[registry[name].contiguous() for registry, name in call.lifted])


class _Call:
    """A kernel's arguments, split into the graph's `inputs` and the `key` of everything that is built into it."""

    def __init__(self, module: nn.Module, args: tuple[Any, ...]) -> None:
        self.inputs: list[Tensor] = []
        self.constants: list[Tensor] = []
        self.key: list[Any] = [torch.is_grad_enabled()]
        self.lifted: list[Slot] = []
        self._read_argument(args)
        self._read_module(module)

    def _read_argument(self, item: Any) -> None:
        if isinstance(item, Tensor):
            self.inputs.append(item)
            self.key.append((item.shape, item.dtype, item.device))
        elif isinstance(item, tuple):
            for part in item:
                self._read_argument(part)
        elif isinstance(item, dict):
            self.key.extend(item)
            self._read_argument(tuple(item.values()))
        elif not isinstance(item, Random):
            self.key.append(item)

    def _read_module(self, module: nn.Module) -> None:
        # A transient module holds this call's parameter values, so its tensors are inputs too.
        for registry in (module._buffers, module._parameters):
            for name, tensor in registry.items():
                if tensor is None:
                    continue
                if module.__dict__.get("_transient") or registry is module._parameters or torch.is_inference(tensor):
                    self.lifted.append((registry, name))
                    self._read_argument(tensor)
                else:
                    self.constants.append(tensor)
                    self.key.append((id(tensor), tensor._version))
        if is_foreign(module):
            for name, value in vars(module).items():
                if isinstance(value, Tensor):
                    self.constants.append(value)
                    self.key.append((id(value), value._version))
                elif isinstance(value, int | float | str):
                    self.key.append((name, value))
        for child in module._modules.values():
            if child is not None:
                self._read_module(child)
