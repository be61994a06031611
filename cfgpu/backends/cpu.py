"""Compile, cache and launch the Numba kernels, which run on the CPU.

A kernel is a function `(first, stop, ...)` that handles the items in that range, usually drops,
and writes into arrays that its caller allocated. Kernels are in files named `*_numba.py`.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import torch
from numba.core import event  # documented, as the Event API
from numpy.typing import NDArray
from torch import Tensor

from cfgpu.backends.kernel_cache import keep_on_disk
from cfgpu.backends.subroutines import LinkedOnly, ignore_constants
from cfgpu.backends.threads import for_each
from cfgpu.core.collector import paused_collector

Array = NDArray[Any]
_PARTS_PER_THREAD = 4
_log = logging.getLogger(__name__)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel with strict IEEE arithmetic, so that torch can get the same bits."""
    compiled = _compile(function)
    keep_on_disk(compiled)
    return compiled


def allocator(function: Callable[..., Any]) -> Any:
    """Compile a helper that returns new arrays and is never called from Python."""
    return _compile(function, pipeline_class=LinkedOnly, no_cpython_wrapper=True)


def subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a helper that allocates nothing and is never called from Python."""
    options = {"fastmath": {"contract"}, "no_cpython_wrapper": True} | options
    return _compile(function, pipeline_class=LinkedOnly, _nrt=False, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a subroutine that is always inlined into its caller's loop."""
    return subroutine(function, forceinline=True)


def view(function: Callable[..., Any]) -> Any:
    """Paste a function that returns a view into its caller. A subroutine cannot return one."""
    return numba.njit(function, inline="always")


def for_usual_sizes(function: Callable[..., Any]) -> Any:
    """Compile a subroutine `(antennas, ...)` with its short loops unrolled for 1 and 4 antennas."""
    body = inlined(function)

    def choose(antennas: int, *arguments: Any) -> Any:
        if antennas == 4:
            return body(4, *arguments)
        if antennas == 1:
            return body(1, *arguments)
        return body(antennas, *arguments)

    choose.__qualname__ = f"{function.__module__}.{function.__qualname__}"
    return subroutine(choose)


def launch(function: Any, count: int, *arguments: Any) -> None:
    """Run a kernel over `count` items on all threads. Tensors that it writes must be contiguous."""
    plain = [
        as_array(argument) if isinstance(argument, Tensor) else argument for argument in arguments
    ]
    # A call with no items compiles or loads the kernel, before the threads start.
    known, began = len(function.overloads), time.perf_counter()
    with event.install_listener("numba:compile", _compilation), paused_collector():
        function(0, 0, *plain)
    if len(function.overloads) > known:
        _compilation.seconds += time.perf_counter() - began
    step = max(1, -(-count // (_PARTS_PER_THREAD * torch.get_num_threads())))
    for_each(lambda first: function(first, min(first + step, count), *plain), range(0, count, step))


def as_array(tensor: Tensor) -> Array:
    """Convert a CPU tensor to the contiguous NumPy array that kernels take."""
    return tensor.detach().resolve_conj().contiguous().numpy()


def working_clock() -> float:
    """Seconds on a clock that stops while kernels compile or load."""
    return time.perf_counter() - _compilation.seconds


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Stop `working_clock` for work that is done only once."""
    began = working_clock()
    try:
        yield
    finally:
        _compilation.seconds += working_clock() - began


class _Compilation(event.Listener):
    """Logs once that kernels are compiling, and holds the seconds that `working_clock` omits."""

    seconds = 0.0
    announced = False

    def on_start(self, _: object) -> None:
        if not self.announced:
            _log.info("Compiling CPU kernels. This happens once; later runs load them from disk.")
            self.announced = True

    def on_end(self, _: object) -> None:
        pass


_compilation = _Compilation()


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(
        function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    if not numba.config.DISABLE_JIT:
        ignore_constants(compiled)
    return compiled
