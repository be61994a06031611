"""Split work into chunks that fit in memory, and measure the memory that work takes.

Free memory respects Linux's cgroup limits, which containers and Slurm jobs set.
"""

import tracemalloc
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from cfgpu.core.checks import InputError

Part = TypeVar("Part")

# On a CPU, chunks much larger than the last-level cache only run slower.
CPU_CHUNK_BYTES = 48 * 2**20
GPU_CHUNK_SHARE = 0.25
_MEMBERSHIPS, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For cgroups v2 and v1: the limit's file, and the entry of memory.stat that cannot be reclaimed.
_LIMIT_FILES = {"memory.max": "anon", "memory.limit_in_bytes": "total_rss"}
_chunk_bytes: ContextVar[int | None] = ContextVar("chunk_bytes", default=None)


def free_bytes(device: torch.device) -> int:
    """The bytes that can still be allocated on the device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([psutil.virtual_memory().available, *_cgroup_free_bytes()])


def require_memory(needed: float, device: torch.device, what: str, fix: str) -> None:
    """Raise InputError if `what` needs more bytes than the device has free."""
    if needed > CPU_CHUNK_BYTES and needed > (free := free_bytes(device)):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory and {device} has "
            f"{free / 1e9:,.1f} GB free; {fix}"
        )


def chunk_size(item_bytes: float, device: torch.device) -> int:
    """How many items of this size to work on at once."""
    budget = CPU_CHUNK_BYTES if device.type == "cpu" else GPU_CHUNK_SHARE * free_bytes(device)
    return max(1, int((_chunk_bytes.get() or budget) // max(item_bytes, 1)))


def spare_room(work_bytes: float, device: torch.device) -> int:
    """How many times over a GPU may do this work at once. A CPU's caches would gain nothing."""
    return 1 if device.type == "cpu" and not _chunk_bytes.get() else chunk_size(work_bytes, device)


@contextmanager
def chunks_of(size_bytes: int) -> Iterator[None]:
    """Within the block, chunks have this size on any device."""
    token = _chunk_bytes.set(size_bytes)
    try:
        yield
    finally:
        _chunk_bytes.reset(token)


def each_chunk(work: Callable[[slice], Part], count: int, size: int) -> Iterator[Part]:
    """Yield `work(slice)` for consecutive slices, halving their size when memory runs out."""
    done = 0
    while done < count:
        size = min(size, count - done)
        try:
            part = work(slice(done, done + size))
        except torch.OutOfMemoryError:
            if size == 1:
                raise
        else:
            done += size
            yield part
            continue
        # Do this outside the handler, since only then are the failed attempt's tensors released.
        size //= 2
        torch.cuda.empty_cache()


def in_chunks(
    work: Callable[[slice], Part], count: int, item_bytes: float, device: torch.device
) -> Part:
    """Call `work(slice)` on chunks of `count` items, and join the results along the first axis."""
    require_memory(item_bytes, device, "one drop", "use fewer APs, users or antennas")
    return _join(list(each_chunk(work, count, chunk_size(item_bytes, device))))


def of_drops(value: Any, part: slice | Tensor) -> Any:
    """Select drops from a tensor. Any other value is the same for all drops, and is returned."""
    return value[part] if isinstance(value, Tensor) else value


def _join(parts: list[Any]) -> Any:
    first = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, Tensor):
        return torch.cat(parts)
    if isinstance(first, tuple):
        columns = (_join(list(column)) for column in zip(*parts, strict=True))
        return getattr(first, "_make", tuple)(columns)
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first)]
        return replace(first, **{n: _join([getattr(part, n) for part in parts]) for n in names})
    return first


def _cgroup_free_bytes() -> Iterator[int]:
    """Yield the bytes left in each limited cgroup. Slurm limits an ancestor of the process's."""
    for group in _cgroups():
        for name, counter in _LIMIT_FILES.items():
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield max(0, int((group / name).read_text()) - _used(group, counter))


def _cgroups() -> set[Path]:
    """The process's cgroups and their ancestors. A container may see its cgroup as the root."""
    groups = {_MOUNT, _MOUNT / "memory"}
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                path_in_mount = Path(controllers, path.lstrip("/"))
                groups |= {_MOUNT / level for level in (path_in_mount, *path_in_mount.parents)}
    return groups


def _used(group: Path, counter: str) -> int:
    try:
        lines = (group / "memory.stat").read_text().splitlines()
    except OSError:
        return 0
    return int(dict(line.split() for line in lines).get(counter, 0))


def peak_bytes(work: Callable[[], object]) -> int:
    """The peak bytes of the tensors that `work` makes, plus those of its NumPy and Numba arrays.

    The size of the process would not show this, since the allocator reuses memory. The private
    workspaces of libraries such as LAPACK and HiGHS are not counted.
    """
    work()  # so that compiling and importing are not counted
    tracemalloc.start()
    try:
        with _LiveTensors() as tensors:
            work()
        return tensors.peak + tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class _LiveTensors(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.sizes: dict[int, int] = {}
        self.peak = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        inputs = {value.untyped_storage().data_ptr() for value in args if isinstance(value, Tensor)}
        outputs = result if isinstance(result, tuple) else [result]
        for storage in (value.untyped_storage() for value in outputs if isinstance(value, Tensor)):
            if (address := storage.data_ptr()) not in inputs and address not in self.sizes:
                self.sizes[address] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, address, None)
                self.peak = max(self.peak, sum(self.sizes.values()))
        return result
