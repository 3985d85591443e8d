"""Calls of torch's tracer and compiler. Their interfaces are private, so they are imported only when used."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule

Flat = Callable[..., list[Tensor]]
Compiled = Callable[[list[Tensor]], Sequence[Tensor]]
_SCATTERS = ("index_add", "index_put", "_unsafe_index_put", "scatter_add", "scatter_reduce", "embedding_dense_backward")


class CannotCompile(Exception):
    """The function runs, but tracing or compiling it failed."""

    def warn(self) -> None:
        warnings.warn(f"Could not compile, so running eagerly ({self})", RuntimeWarning, stacklevel=3)


@contextmanager
def _failures_explained() -> Iterator[None]:
    try:
        yield
    except CannotCompile:
        raise
    except Exception as error:
        first_line = next(iter(str(error).strip().splitlines()), "")
        raise CannotCompile(f"{type(error).__name__}: {first_line}") from error


@_failures_explained()
def traced(flat: Flat, examples: list[Tensor], replacements: dict[Any, Any] | None = None) -> GraphModule:
    """The tensor operations of `flat`. Any other tensors that it reads are the graph's attributes."""
    from torch.fx.experimental.proxy_tensor import make_fx

    # Fake tensors make code that reads values fail here, instead of freezing today's values into the graph.
    return make_fx(flat, replacements, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)


@_failures_explained()
@torch.no_grad()
def compile_graph(graph: GraphModule, examples: list[Tensor], **options: Any) -> Compiled:
    """Inductor's code for inputs with the shapes and strides of `examples`, which it does not check."""
    from torch._functorch import config
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

    inner: list[Any] = []

    def keep_inner(*args: Any, **kwargs: Any) -> Any:
        inner.append(compile_fx_inner(*args, **kwargs))
        return inner[-1]

    # With the C++ wrapper no Python runs between the graph's steps.
    options |= {"size_asserts": False, "alignment_asserts": False, "cpp_wrapper": examples[0].is_cpu}
    if any(getattr(node.target, "_opname", "").rstrip("_") in _SCATTERS for node in graph.graph.nodes):
        options["cpp.threads"] = 1  # threads would add into one place in any order, so no two runs would be the same
    log = logging.getLogger("torch._inductor.ir")  # it remarks on every LAPACK call
    muted, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings(), config.patch(enable_autograd_cache=False):
            warnings.simplefilter("ignore", FutureWarning)  # from Inductor, about its own internals
            wrapped: Any = compile_fx(graph, list(examples), keep_inner, options)
    finally:
        log.disabled = muted
    return (inner and _unwrapped(wrapped, inner[0], examples)) or (lambda inputs: wrapped(*inputs))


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
