"""Compiling one pure method of a module with Inductor, with a way back to eager execution.

`torch.compile` spends about 100 microseconds a call on guards and wrappers, as much as a small cycle's
arithmetic. So a kernel is traced once into a flat graph, and the compiled graph is called directly.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchassim.numerics.host import has_values, is_foreign
from torchassim.numerics.random import Random
from torchassim.numerics.trees import leaves, map_tensors

_MOST_VARIANTS = 12  # a setting that changes at every call must not cost a graph each time

Program = Callable[[list[Tensor], Random | None], Any]


class Compilable(nn.Module):
    """A module whose hot, pure part is `kernel`, called through `run_kernel`.

    The kernel's arguments are tensors, plain values, tuples and dicts of them, and at most one `Random`.
    """

    compiles = True
    _compiler: "_Compiler | None" = None

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    def run_kernel(self, *args: Any) -> Any:
        return self.kernel(*args) if self._compiler is None else self._compiler.run(self, args)


def compile_kernels(root: nn.Module) -> None:
    """Have every `Compilable` within `root` compile its kernel when it is first called."""
    for module in root.modules():
        if isinstance(module, Compilable) and module.compiles and module._compiler is None:
            module._compiler = _Compiler()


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
        self.programs: dict[tuple[Any, ...], tuple[Program | None, list[Tensor]]] = {}
        self.failed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Compiler, ()

    def run(self, module: Compilable, args: tuple[Any, ...]) -> Any:
        if self.failed:
            return module.kernel(*args)
        call = _Call(module, args)
        # Gradients need the eager graph.
        trains = torch.is_grad_enabled() and any(each.requires_grad for each in (*call.inputs, *call.constants))
        if trains or not has_values(call.inputs[0]):
            return module.kernel(*args)
        key = tuple(call.key)
        if key not in self.programs:
            if len(self.programs) >= _MOST_VARIANTS:
                return module.kernel(*args)
            try:
                # Holding the constants keeps their ids, which are in the key, from being reused.
                self.programs[key] = _compile(module, args, call), call.constants
            except Exception as error:
                result = module.kernel(*args)  # an error in the kernel itself is raised here, plainly
                self.failed = True
                reason = f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')}"
                warnings.warn(f"Could not compile, so running eagerly ({reason})", RuntimeWarning, stacklevel=2)
                return result
        program = self.programs[key][0]
        return (
            module.kernel(*args)
            if program is None
            else program([each.contiguous() for each in call.inputs], call.random)
        )


class _Call:
    """A kernel's arguments, split into the graph's `inputs` and the `key` of everything that is built into it."""

    def __init__(self, module: nn.Module, args: tuple[Any, ...]) -> None:
        self.inputs: list[Tensor] = []
        self.constants: list[Tensor] = []
        self.key: list[Any] = [torch.is_grad_enabled()]
        self.random: Random | None = None
        self.lifted: list[tuple[dict[str, Any], str]] = []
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
        elif isinstance(item, Random):
            self.random = item
        else:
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


class _Tape(Random):
    """Stands in for a `Random`. It notes what is asked for, and answers from `draws` or with placeholders."""

    def __init__(self, like: Random, draws: Iterator[Tensor] | None = None) -> None:
        self.dtype, self.device, self.draws = like.dtype, like.device, draws
        self.requests: list[tuple[str, tuple[int, ...]]] = []

    def _answer(self, kind: str, shape: Sequence[int]) -> Tensor:
        self.requests.append((kind, tuple(shape)))
        return next(self.draws) if self.draws else torch.full(tuple(shape), 0.5, dtype=self.dtype, device=self.device)

    def normal(self, shape: Sequence[int]) -> Tensor:
        return self._answer("normal", shape)

    def uniform(self, shape: Sequence[int]) -> Tensor:
        return self._answer("uniform", shape)

    def gamma(self, concentration: Tensor) -> Tensor:
        raise NotImplementedError("gamma draws cannot be made ahead of the graph")


def _compile(module: Compilable, args: tuple[Any, ...], call: _Call) -> Program | None:
    """None if the result needs gradients, as it does when a function closes over a parameter."""
    import torch._inductor
    from torch.fx.experimental.proxy_tensor import make_fx

    def with_random(arguments: tuple[Any, ...], tape: _Tape | None) -> list[Any]:
        return [tape if isinstance(item, Random) else item for item in arguments]

    # An eager rehearsal finds the draws and the form of the result, and fills the modules' caches.
    rehearsal = None if call.random is None else _Tape(call.random)
    template = module.kernel(*with_random(args, rehearsal))
    if any(tensor.requires_grad for tensor in leaves(template)):
        return None
    requests = [] if rehearsal is None else list(rehearsal.requests)

    def flat_kernel(*tensors: Tensor) -> list[Tensor]:
        supply = iter(tensors)
        arguments = map_tensors(lambda _: next(supply), args)
        originals = [registry[name] for registry, name in call.lifted]
        try:
            for registry, name in call.lifted:
                registry[name] = next(supply)
            result = module.kernel(*with_random(arguments, None if call.random is None else _Tape(call.random, supply)))
        finally:
            for (registry, name), original in zip(call.lifted, originals, strict=True):
                registry[name] = original
        return leaves(result)

    with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # from Inductor, about its own internals
        examples = [each.detach().clone(memory_format=torch.contiguous_format) for each in call.inputs]
        examples += [getattr(rehearsal, kind)(shape) for kind, shape in requests]
        # Fake tensors make code that reads values fail here, instead of freezing today's values into the graph.
        graph = make_fx(flat_kernel, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)
        compiled: Any = torch._inductor.compile(graph, list(examples), options={"size_asserts": False})

    def program(inputs: list[Tensor], random: Random | None) -> Any:
        outputs = iter(compiled(*inputs, *(getattr(random, kind)(shape).contiguous() for kind, shape in requests)))
        return map_tensors(lambda _: next(outputs), template)

    return program
