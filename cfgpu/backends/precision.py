"""Keep float32 products at full precision."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_cudnn: Any = torch.backends.cudnn
_backends: Any = torch.backends
# Each setting, and the parent whose value it inherits while it is not set.
_SETTINGS = (
    *((setting, _cudnn) for setting in (_backends.cuda.matmul, _cudnn.conv, _cudnn.rnn)),
    (_backends.mkldnn.matmul, _backends.mkldnn),
)
# The settings belong to the process, so the last thread to leave restores them.
_lock, _active_calls, _restorer = threading.Lock(), 0, ExitStack()


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off TF32, bfloat16 products and autocast, whatever the caller has enabled.

    They keep three digits, fewer than the differences that the searches compare.
    """
    global _active_calls
    with _lock:
        if not _active_calls:
            _switch_off()
        _active_calls += 1
    try:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
    finally:
        with _lock:
            _active_calls -= 1
            if not _active_calls:
                _restorer.close()


def _switch_off() -> None:
    """Set torch's older switches too. It raises an error wherever it finds them at odds."""
    for setting, parent in _SETTINGS:
        own = "none" if setting.fp32_precision == parent.fp32_precision else setting.fp32_precision
        _restorer.callback(setattr, setting, "fp32_precision", own)
    products, convolutions = "highest", True  # as they stay for a user of the newer ones
    with suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        convolutions = _cudnn.allow_tf32
    _restorer.callback(torch.set_float32_matmul_precision, products)
    _restorer.callback(setattr, _cudnn, "allow_tf32", convolutions)
    torch.set_float32_matmul_precision("highest")
    _cudnn.allow_tf32 = False
    for setting, _ in _SETTINGS:
        setting.fp32_precision = "ieee"
