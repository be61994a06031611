"""The one place that chooses between a compiled CPU kernel and its torch twin."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from cfgpu.base.checks import one_of

BACKENDS = ("auto", "torch")
_backend: ContextVar[str] = ContextVar("backend", default="auto")


def compiled(*tensors: Tensor | None) -> bool:
    """Whether a kernel may do this work: it is on the CPU and no gradient has to pass."""
    return _backend.get() == "auto" and all(
        tensor.device.type == "cpu" and not needs_gradient(tensor)
        for tensor in tensors
        if tensor is not None
    )


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd is recording work on any of these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Within the block, "torch" runs on the CPU the code that a GPU runs."""
    token = _backend.set(one_of("backend", name, BACKENDS))
    try:
        yield
    finally:
        _backend.reset(token)


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off TF32, bfloat16 products and autocast, whatever the caller has enabled.

    They keep three digits, fewer than the differences that the searches compare.
    """
    products = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    before = [product.fp32_precision for product in products]
    try:
        for product in products:
            product.fp32_precision = "ieee"
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
    finally:
        for product, precision in zip(products, before, strict=True):
            product.fp32_precision = precision


def synchronize(device: torch.device) -> None:
    """Wait for queued work, so that a clock reading means something."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
