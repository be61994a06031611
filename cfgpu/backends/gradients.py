"""Give a kernel's result its gradient.

A kernel runs outside autograd. `with_gradient` joins its result to the graph, with a hand-written
backward pass. Whatever that pass cannot give, such as a second derivative, autograd gets from the
torch reference, which runs only then.

The inputs are the tensors among the arguments, in order. An argument that holds tensors lists them
in `tensors`, and is rebuilt from others by `with_tensors`.
"""

import itertools
from collections.abc import Callable, Sequence
from contextvars import Context, copy_context
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfgpu.backends.dispatch import Operation, needs_gradient, tensors_in, using
from cfgpu.backends.precision import full_precision

# For each input: whether its gradient is wanted; and that gradient, or else None.
Wanted = tuple[bool, ...]
Gradients = Sequence[Tensor | None]
# Takes the slope of a loss in the result.
Backward = Callable[[Tensor, Wanted], Gradients]


def has_kernel(operation: Operation[..., Any], *arguments: Any) -> bool:
    """Whether a kernel takes these arguments, if their gradients are left to a backward pass."""
    with torch.no_grad():
        return operation.kernel_for(*arguments) is not None


def is_backwards_only(*tensors: Tensor) -> bool:
    """Whether none is differentiated forwards or by torch.func, which `with_gradient` cannot do."""
    with torch.no_grad():
        return not needs_gradient(*tensors)


def with_gradient(
    value: Tensor, reference: Callable[..., Tensor], backward: Backward | None, *arguments: Any
) -> Tensor:
    """Return `value`, which equals `reference(*arguments)`, with the gradient of that."""
    inputs = tensors_in(arguments)
    if not needs_gradient(*inputs):
        return value
    return _Joined.apply(_Call(value, reference, backward, arguments, copy_context()), *inputs)


@full_precision()
def by_autograd(
    reference: Callable[..., Tensor], slope: Tensor, wanted: Wanted, *arguments: Any
) -> Gradients:
    """The gradients of Σ slope · reference(*arguments), from torch alone."""
    is_differentiated = torch.is_grad_enabled()

    def variable(tensor: Any) -> Tensor:
        # A view of its own, or else one input that was made from another would be counted twice.
        is_kept = is_differentiated and tensor.requires_grad
        return tensor.view_as(tensor) if is_kept else tensor.detach().requires_grad_()

    with torch.enable_grad(), using({}):
        pairs = zip(tensors_in(arguments), wanted, strict=True)
        inputs = [variable(tensor) if is_wanted else tensor for tensor, is_wanted in pairs]
        found = torch.autograd.grad(
            reference(*_rebuilt(arguments, inputs)),
            list(itertools.compress(inputs, wanted)),
            slope,
            create_graph=is_differentiated,
            allow_unused=True,
        )
    remaining = iter(found)
    return [next(remaining) if is_wanted else None for is_wanted in wanted]


def _rebuilt(arguments: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    remaining = iter(inputs)
    return [
        argument.with_tensors(*itertools.islice(remaining, len(argument.tensors)))
        if hasattr(argument, "tensors")
        else next(remaining)
        for argument in arguments
    ]


class _Call(NamedTuple):
    value: Tensor
    reference: Callable[..., Tensor]
    backward: Backward | None
    arguments: Sequence[Any]
    context: Context  # holds the choice of backend, which autograd's own threads do not see


class _Joined(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *inputs: Any) -> Tensor:
        ctx.call = call
        # Saved so that autograd notices if one is overwritten before the backward pass.
        ctx.save_for_backward(*(t for t in inputs if t is not None and not t.is_inference()))
        return call.value.clone()

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Any:
        call, wanted, _ = ctx.call, ctx.needs_input_grad[1:], ctx.saved_tensors
        if call.backward is None or torch.is_grad_enabled() or _is_batched(slope):
            return None, *by_autograd(call.reference, slope, wanted, *call.arguments)
        return None, *call.context.copy().run(call.backward, slope, wanted)


def _is_batched(slope: Tensor) -> bool:
    """Whether it stands for many slopes, as in a vectorised Jacobian."""
    try:
        slope.untyped_storage()
    except NotImplementedError:
        return True
    return False
