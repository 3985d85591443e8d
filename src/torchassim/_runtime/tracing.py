"""From a pure function of tensors and random draws to one compiled graph.

`torch.compile` spends about 100 microseconds a call on guards and wrappers, more than a small cycle's arithmetic.
So a function is traced once into a flat graph, and Inductor's code for it is called directly.
"""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim._runtime import small_matrices
from torchassim._runtime.random import Random
from torchassim._runtime.trees import assembler, leaves, map_tensors

_CALLS_PER_BLOCK = 25
Compiled = Callable[[list[Tensor]], Sequence[Tensor]]
Slot = tuple[dict[str, Any], str]
"""Where a module keeps a tensor that is an input of the graph, and not built into it."""


class CannotCompile(Exception):
    """The function runs, but tracing or compiling it failed."""


class Graph(NamedTuple):
    """From the arguments' tensors, then `held`, then the draws, to the distinct tensors of the result."""

    compiled: Compiled
    requests: list[tuple[str, tuple[int, ...]]]
    assemble: Callable[[Sequence[Tensor]], Any]
    outputs: int
    random_at: int | None
    held: Sequence[Tensor] = ()

    def __call__(self, *args: Any) -> Any:
        random = None if self.random_at is None else args[self.random_at]
        return self.assemble(self._run([each.contiguous() for each in leaves(args)], random))

    def _run(self, inputs: list[Tensor], random: Random | None) -> Sequence[Tensor]:
        inputs += self.held
        for kind, shape in self.requests:
            inputs.append(getattr(random, kind)(shape).contiguous())
        return self.compiled(inputs)

    def scan(self, first: Any, rows: Any, randoms: Iterable[Random], wanted: Callable[[Any], Any]) -> Any:
        """One call for each of `randoms`, on flat lists of tensors. Returns the `wanted` part of the results, stacked.

        The first part of each result is the next call's first argument. The other arguments' tensors are `rows`.
        """
        places = self.assemble(torch.arange(self.outputs).unbind())
        carried, kept = ([int(at) for at in leaves(part)] for part in (places[0], wanted(places)))
        carry, randoms, blocks = [each.contiguous() for each in leaves(first)], iter(randoms), []
        # Stacking a few calls at a time keeps them in the cache, and the garbage collector at rest.
        for block in zip(*(table.contiguous().split(_CALLS_PER_BLOCK) for table in leaves(rows)), strict=True):
            results = []
            for row in zip(*map(Tensor.unbind, block), strict=True):
                results.append(outputs := self._run([*carry, *row], next(randoms)))
                carry = [outputs[at] for at in carried]
            blocks.append([torch.stack([outputs[at] for outputs in results]) for at in kept])
        tables = map(torch.cat, zip(*blocks, strict=True))
        return map_tensors(lambda _: next(tables), wanted(places))


class _Tape(Random):
    """Stands in for a `Random`. It notes what is asked for, and answers from `draws` or with placeholders."""

    def __init__(self, like: Random, draws: Iterator[Tensor] | None = None) -> None:
        self.dtype, self.device, self.draws = like.dtype, like.device, draws
        self.requests: list[tuple[str, tuple[int, ...]]] = []

    def _answer(self, kind: str, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        self.requests.append((kind, tuple(shape)))
        return next(self.draws) if self.draws else torch.full(tuple(shape), 0.5, dtype=dtype, device=self.device)

    def normal(self, shape: Sequence[int]) -> Tensor:
        return self.narrow_normal(shape).to(self.dtype)

    def narrow_normal(self, shape: Sequence[int]) -> Tensor:
        return self._answer("narrow_normal", shape, torch.float32)

    def uniform(self, shape: Sequence[int]) -> Tensor:
        return self._answer("uniform", shape, self.dtype)

    def gamma(self, concentration: Tensor) -> Tensor:
        self._only_in_rehearsal("gamma draws")
        return concentration

    def copy(self) -> Random:
        return self  # only a backward pass replays draws, and a graph has none

    def branch(self, key: int) -> Random:
        self._only_in_rehearsal("branches")
        return self

    def integer(self) -> int:
        self._only_in_rehearsal("seeds")
        return 0

    def _only_in_rehearsal(self, kind: str) -> None:
        if self.draws:
            raise NotImplementedError(f"{kind} cannot be drawn ahead of the graph")


def trace(function: Callable[..., Any], args: tuple[Any, ...], slots: Sequence[Slot]) -> Graph | None:
    """None if the result needs gradients, as it does when the function closes over a parameter."""

    def taped(arguments: tuple[Any, ...], draws: Iterator[Tensor] | None = None) -> list[Any]:
        return [_Tape(item, draws) if isinstance(item, Random) else item for item in arguments]

    # An eager rehearsal finds the draws and fills the modules' caches. The function's own errors are raised here.
    rehearsal = taped(args)
    if any(tensor.requires_grad for tensor in leaves(function(*rehearsal))):
        return None
    random_at = next((at for at, item in enumerate(args) if isinstance(item, Random)), None)
    requests, forms = [] if random_at is None else list(rehearsal[random_at].requests), []
    originals = [registry[name] for registry, name in slots]

    def flat(*tensors: Tensor) -> list[Tensor]:
        supply = iter(tensors)
        arguments = map_tensors(lambda _: next(supply), args)
        try:
            for registry, name in slots:
                registry[name] = next(supply)
            result = function(*taped(arguments, supply))
        finally:
            for (registry, name), original in zip(slots, originals, strict=True):
                registry[name] = original
        # An output that is a view, or that repeats, would have to be rebuilt in Python after every call.
        distinct = {id(tensor): tensor for tensor in leaves(result)}
        forms.append((assembler(result, list(distinct)), len(distinct)))
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in distinct.values()]

    with torch.inference_mode(False), torch.no_grad():
        examples = [each.detach().clone(memory_format=torch.contiguous_format) for each in (*leaves(args), *originals)]
        examples += [getattr(rehearsal[random_at or 0], kind)(shape) for kind, shape in requests]
        try:
            compiled = _compile(flat, examples)
        except Exception as error:
            first_line = next(iter(str(error).strip().splitlines()), "")
            raise CannotCompile(f"{type(error).__name__}: {first_line}") from error
    return Graph(compiled, requests, *forms[0], random_at)


def _compile(flat: Callable[..., list[Tensor]], examples: list[Tensor]) -> Compiled:
    from torch._functorch import config
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner
    from torch.fx.experimental.proxy_tensor import make_fx

    inner: list[Any] = []

    def keep_inner(*args: Any, **kwargs: Any) -> Any:
        inner.append(compile_fx_inner(*args, **kwargs))
        return inner[-1]

    # Fake tensors make code that reads values fail here, instead of freezing today's values into the graph.
    graph = make_fx(flat, small_matrices.REPLACEMENTS, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)
    # With the C++ wrapper no Python runs between the graph's steps.
    options = {"size_asserts": False, "alignment_asserts": False, "cpp_wrapper": examples[0].is_cpu}
    log = logging.getLogger("torch._inductor.ir")  # it remarks on every LAPACK call
    muted, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings(), config.patch(enable_autograd_cache=False):
            warnings.simplefilter("ignore", FutureWarning)  # from Inductor, about its own internals
            wrapped: Any = compile_fx(graph, list(examples), keep_inner, options)
    finally:
        log.disabled = muted
    return _unwrapped(wrapped, inner[0], examples) or (lambda inputs: wrapped(*inputs))


def _unwrapped(wrapped: Callable[..., Any], inner: Any, examples: list[Tensor]) -> Compiled | None:
    """Inductor's own entry point, if one call shows that its wrappers only put the graph's constants in front."""
    entry, calls = inner.current_callable, []

    def spy(inputs: list[Tensor]) -> Sequence[Tensor]:
        calls.append((list(inputs), list(outputs := entry(inputs))))
        return outputs  # type: ignore[no-any-return]

    inner.current_callable = spy
    outputs, inner.current_callable = wrapped(*examples), entry
    (passed, returned), count = calls[0], len(calls[0][0]) - len(examples)
    if list(map(id, [*passed[count:], *returned])) != list(map(id, [*examples, *outputs])):
        return None
    constants = passed[:count]
    return lambda inputs: entry(constants + inputs)
