"""Launch the Triton kernels, and check each against torch at its first use.

The kernels are in files named `*_triton.py`. Triton is optional, so these are imported at the first
launch. A kernel is compiled once for each set of its `constants`, which are padded sizes. The true
sizes are ordinary arguments.

The tests interpret and compile every kernel. But another compiler, driver or GPU could still give
wrong numbers, and those would be published. So `run_checked` compares a few drops with torch.
"""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, is_dataclass
from functools import cache
from importlib import import_module, util
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfgpu.backends.cpu import off_the_clock
from cfgpu.backends.kernel_cache import cache_folder, is_writable

# Kernels index a drop's links, or its pairs of users, in 32 bits.
MAX_TRITON_LINKS = 2**30
_REGISTERS_PER_THREAD, _REGISTERS_PER_PROGRAM = 255, 2**16
_CHECKED_DROPS = 8
# Rounding errors stay below a tenth of this, and products in TF32 exceed it.
_TOLERANCE = 5e-4
_ABSOLUTE_TOLERANCE = 1e-30
_SWITCHES = "torch.backends.python_native"


@dataclass(frozen=True)
class TritonKernel:
    """The import path of a Triton kernel.

    Attributes:
        uses_float64: whether the tests allow float64 in its compiled code.
        spilled_bytes: how many bytes of registers the tests allow it to spill.
    """

    module: str
    name: str
    uses_float64: bool = False
    spilled_bytes: int = 0

    def __post_init__(self) -> None:
        KERNELS.append(self)

    def load(self) -> Any:
        give_triton_a_cache()
        return getattr(import_module(self.module), self.name)

    def launch(self, programs: int, *arguments: Any, warps: int, **constants: int) -> None:
        """Run the kernel on a grid of `programs`. Tensors that it writes must be contiguous."""
        plain = tuple(a.detach().contiguous() if isinstance(a, Tensor) else a for a in arguments)
        launch = Launch(self, programs, plain, warps, constants)
        launches, is_dry = _record.get()
        if launches is not None:
            launches.append(launch)
        if programs and not is_dry:
            launch.run()


class Launch(NamedTuple):
    kernel: TritonKernel
    programs: int
    arguments: tuple[Any, ...]
    warps: int
    constants: dict[str, int]

    @property
    def tensors(self) -> list[Tensor]:
        return [argument for argument in self.arguments if isinstance(argument, Tensor)]

    @property
    def variant(self) -> tuple[Any, ...]:
        """Everything that makes Triton compile the kernel again when it changes."""
        dtypes = (tensor.dtype for tensor in self.tensors)
        return self.kernel, self.tensors[0].device, self.warps, *self.constants.items(), *dtypes

    @property
    def keywords(self) -> dict[str, int]:
        # Left to itself, the assembler spills a few registers to fit more programs.
        registers = min(_REGISTERS_PER_THREAD, _REGISTERS_PER_PROGRAM // (32 * self.warps))
        limit = {} if torch.version.hip else {"maxnreg": registers}
        return {"num_warps": self.warps, "enable_fp_fusion": True, **limit, **self.constants}

    def run(self) -> None:
        device = self.tensors[0].device
        # Triton launches on the current GPU, wherever the tensors are.
        on_device = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
        # A launch does not wait for the GPU, so the first one's time is that of compiling.
        with on_device, nullcontext() if self.variant in _compiled else off_the_clock():
            on_grid = self.kernel.load()[(self.programs,)]
            on_grid(*self.arguments, **self.keywords)
        _compiled.add(self.variant)


KERNELS: list[TritonKernel] = []
_compiled: set[tuple[Any, ...]] = set()
# The list that `recording` fills, if any, and whether it is a dry run.
_record: ContextVar[tuple[list[Launch] | None, bool]] = ContextVar("record", default=(None, False))
_checked: set[tuple[Any, ...]] = set()
_log = logging.getLogger(__name__)


@contextmanager
def recording(*, dry: bool = False) -> Iterator[list[Launch]]:
    """Yield a list of the block's launches. A dry run launches nothing and writes no output."""
    launches: list[Launch] = []
    token = _record.set((launches, dry))
    try:
        yield launches
    finally:
        _record.reset(token)


@cache
def give_triton_a_cache() -> None:
    """Triton compiles into the home folder, which on a cluster may be read-only."""
    if "TRITON_CACHE_DIR" in os.environ or "TRITON_HOME" in os.environ:
        return
    if not is_writable(Path("~/.triton/cache").expanduser()):
        os.environ["TRITON_CACHE_DIR"] = str(cache_folder() or tempfile.mkdtemp(prefix="cfgpu"))


@cache
def is_installed() -> bool:
    return util.find_spec("triton") is not None


def is_interpreted() -> bool:
    """Whether Triton has been told to run kernels in NumPy, which it does on CPU tensors too."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes")


def padded(size: int, least: int = 16) -> int:
    """Round a size up to a power of two, as Triton's shapes must be."""
    return max(least, 1 << (size - 1).bit_length())


def tiles(size: int, tile: int) -> int:
    """The number of tiles that cover `size`."""
    return -(-size // tile)


class KernelError(Exception):
    """A kernel failed or was wrong. The message completes a sentence that starts with its name."""

    @property
    def is_too_large(self) -> bool:
        """Whether it needs more shared memory or threads than the GPU has."""
        return type(self.__cause__).__name__ == "OutOfResources"


def run_checked(
    kernel: Callable[..., Any],
    reference: Callable[..., Any],
    arguments: Sequence[Any],
    has_near_ties: bool,
    cancels: bool,
) -> Any:
    """Return the kernel's result, or raise KernelError if it fails or disagrees with torch.

    With near-ties, one drop in four may differ, since rounding can send a search another way. Where
    a kernel cancels, errors are measured against a drop's largest entry.
    """
    try:
        with recording() as launches:
            result = kernel(*arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # from Triton, or from a missing C compiler or driver
        cause = (str(error).strip().splitlines() or [""])[-1][:200]
        raise KernelError(f"failed to compile or run ({type(error).__name__}: {cause})") from error
    # Other sizes take other paths through the same compiled kernel.
    cases = {(*launch.variant, *(t.shape[1:] for t in launch.tensors)) for launch in launches}
    if not cases <= _checked:
        with off_the_clock():
            wrong = _differs(result, reference(*map(_first_drops, arguments)), cancels)
            count = int(wrong.sum())
        if count > has_near_ties * (len(wrong) // 4):
            raise KernelError(f"disagrees with torch in {count} of {len(wrong)} drops")
        _checked.update(cases)
    return result


def _first_drops(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return getattr(argument, "_make", tuple)(map(_first_drops, argument))
    has_drops = hasattr(argument, "__getitem__") and not isinstance(argument, str)
    return argument[:_CHECKED_DROPS] if has_drops else argument


def _differs(result: Any, expected: Any, cancels: bool) -> Tensor:
    """For each of the first drops, whether the result differs from the expected one."""
    wrong = []
    for actual, wanted in zip(_tensors(result), _tensors(expected), strict=True):
        if wanted is None:
            continue
        actual, wanted = (t[:_CHECKED_DROPS].reshape(len(wanted), -1) for t in (actual, wanted))
        same = actual == wanted
        if wanted.is_floating_point() or wanted.is_complex():
            size = wanted.abs().amax(1, keepdim=True) if cancels else wanted.abs()
            same |= (actual - wanted).abs() <= _TOLERANCE * size + _ABSOLUTE_TOLERANCE
            same |= actual.isnan() & wanted.isnan()
        wrong.append(~same.all(1))
    return torch.stack(wrong).any(0)


def _tensors(result: Any) -> Sequence[Tensor]:
    if isinstance(result, Tensor):
        return [result]
    return list(vars(result).values()) if is_dataclass(result) else result


@cache
def make_outer_products_work(device: torch.device) -> None:
    """Stop torch from using Triton for `bmm` if Triton cannot run, as without a C compiler.

    From 2.13, torch hands a batched outer product on a GPU to Triton, with no fallback, in backward
    passes too. Usually cfgpu makes none. With one antenna or one pilot it does, as may users' code.
    """
    if device.type != "cuda" or util.find_spec(_SWITCHES) is None:
        return
    give_triton_a_cache()
    try:
        _try_outer_product(device)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # whatever the compiler, the headers or Triton raise
        import_module(_SWITCHES).disable_operations("bmm")
        _log.warning("Triton cannot run here (%s), so torch will not use it.", type(error).__name__)


def _try_outer_product(device: torch.device) -> None:
    column = torch.ones(2, 2, 1, device=device)
    torch.bmm(column, column.mT)
