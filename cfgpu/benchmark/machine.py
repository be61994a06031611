"""Time work on this machine, measure its limits, and list the paths that can do the work.

A path is a backend on a device. Paths are timed only once their results agree.
"""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cfgpu.backends import gpu
from cfgpu.backends.dispatch import use_backend
from cfgpu.backends.precision import full_precision
from cfgpu.backends.threads import synchronize
from cfgpu.core.checks import InputError

_MATRIX_SIZE = {"cpu": 1536, "cuda": 8192}
_COPY_BYTES = 2**28
CPU = torch.device("cpu")
TOLERANCE = 1e-3
# The share of drops that must agree. At a near-tie, rounding sends a search another way.
LEAST_SHARE = 0.9


class Limits(NamedTuple):
    operations_per_s: float
    bytes_per_s: float

    def least_seconds(self, operations: float, moved_bytes: float) -> float:
        """The roofline: whichever of arithmetic and memory traffic takes longer."""
        return max(operations / self.operations_per_s, moved_bytes / self.bytes_per_s)


def fastest(work: Callable[[], object], device: torch.device, repeats: int) -> float:
    """Return the shortest time of `repeats` runs, in seconds, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        synchronize(device)
        began = time.perf_counter()
        work()
        synchronize(device)
        times.append(time.perf_counter() - began)
    return min(times[1:])


@full_precision()
def measure_limits(device: torch.device, dtype: torch.dtype) -> Limits:
    size = _MATRIX_SIZE[device.type]
    matrix = torch.ones(size, size, device=device, dtype=dtype)
    product = torch.empty_like(matrix)
    multiplying = fastest(lambda: torch.mm(matrix, matrix, out=product), device, 5)
    source, target = (torch.ones(_COPY_BYTES // 4, device=device) for _ in range(2))
    copying = fastest(lambda: target.copy_(source), device, 5)
    return Limits(2 * size**3 / multiplying, 2 * _COPY_BYTES / copying)


class Path(NamedTuple):
    title: str
    backend: str
    device: torch.device


def paths_on(device: torch.device) -> list[Path]:
    """List the paths, the default first. Triton is forced, so that no fallback is timed as it."""
    if device.type == "cpu":
        return [Path("compiled", "auto", CPU), Path("torch", "torch", CPU)]
    kernels = [Path("kernels", "triton", device)] if gpu.is_installed() else []
    return [*kernels, Path("eager torch", "torch", device), Path("CPU", "auto", CPU)]


def check_agreement(
    paths: Sequence[Path], sinrs_on: Callable[[torch.device], Tensor], what: str
) -> str:
    """Return a line on how well the paths' SINRs agree, or raise InputError if they do not."""
    results = []
    for path in paths:
        with use_backend(path.backend):
            results.append(sinrs_on(path.device).cpu().flatten(1))
    shares = []
    for path, result in zip(paths[:-1], results, strict=False):
        shares.append(float(result.isclose(results[-1], TOLERANCE, 0).all(1).double().mean()))
        if shares[-1] < LEAST_SHARE:
            raise InputError(
                f"in {what}, {path.title} and {paths[-1].title} agree in only {shares[-1]:.0%} of "
                "the drops, so nothing is timed; please report this, with the first line above"
            )
    return f"The paths agree to {TOLERANCE:.1%} in {min(shares):.0%} of {len(result)} drops."
