"""Checks that turn what users pass into tensors of the right shape, device and dtype."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfgpu.core.checks import InputError, one_of

DTYPES = {"float32": torch.float32, "float64": torch.float64}
# Room outside [0, 1] for the finite differences of torch.autograd.gradcheck.
RANGE_SLACK = 1e-4
_LEAST_POWER = -1e-5


def valid_device(device: Any) -> torch.device:
    """Return a torch device, or raise InputError if this machine does not have it."""
    gpus = torch.cuda.device_count()
    choices = ", ".join(["cpu", *(["cuda"] if gpus else []), *(f"cuda:{i}" for i in range(gpus))])
    try:
        parsed = torch.device(device)
    except (RuntimeError, TypeError):
        parsed = None
    # The tests use `meta` in place of a GPU.
    if parsed is None or parsed.type not in ("cpu", "cuda", "meta"):
        raise InputError(f"unknown device {device!r}; choose from {choices}")
    if parsed.type == "cuda" and (parsed.index or 0) >= gpus:
        raise InputError(f"device={device} but torch finds no such CUDA GPU; choose from {choices}")
    if parsed.type == "cuda":
        _check_runs_on(parsed)
    return parsed


@cache
def _check_runs_on(device: torch.device) -> None:
    """Torch also counts a GPU that is too old or too new for its build."""
    try:
        torch.ones(1, device=device).sum().item()
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise InputError(
            f"this build of torch cannot run on {device} ({str(error).splitlines()[0]}); install "
            "one that supports the GPU, or use device=cpu"
        ) from None


def valid_dtype(dtype: Any) -> torch.dtype:
    """Return float32 or float64, given as a dtype or by name."""
    return DTYPES[one_of("dtype", str(dtype).removeprefix("torch."), DTYPES)]


def as_tensor(name: str, value: Any, *, complex_too: bool = False) -> Tensor:
    """Convert a tensor, an array or nested lists to a tensor. By default it must be real."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            value = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{name} is not a rectangular array of numbers (it is a {type(value).__name__}); "
                "pass a tensor or a NumPy array"
            ) from None
    if value.is_complex() and not complex_too:
        raise InputError(f"{name} is complex; pass real numbers")
    return value


def batched(name: str, value: Any, shape: tuple[int, ...], axes: str, like: Tensor) -> Tensor:
    """Convert `value` to a tensor of this shape, on the device of `like`.

    Values for one drop are broadcast to all drops. `axes` names the axes in the error message.
    """
    tensor = as_tensor(name, value)
    if tuple(tensor.shape) not in (shape, shape[1:], (1, *shape[1:])):
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; it must be ({axes}) = {shape}")
    return tensor.to(like.device).expand(shape)


def fractions(name: str, value: Any, shape: tuple[int, ...], axes: str, like: Tensor) -> Tensor:
    """Return a batched tensor in the dtype of `like`, with every entry in [0, 1]."""
    tensor = batched(name, value, shape, axes, like).to(like.dtype)
    inside = (tensor >= -RANGE_SLACK) & (tensor <= 1 + RANGE_SLACK)
    refuse_unless(inside, name, tensor, "use fractions from 0 to 1")
    return tensor


def powers(name: str, value: Any, shape: tuple[int, ...], axes: str, like: Tensor) -> Tensor:
    """Return batched fractions of a power. Slightly negative ones, from a solver, become zero."""
    tensor = fractions(name, value, shape, axes, like)
    refuse_unless(tensor >= _LEAST_POWER, name, tensor, "use fractions from 0 to 1")
    # A finite difference at zero has to see both sides.
    return tensor if tensor.requires_grad else tensor.clamp_min(0)


def mask(name: str, value: Any, shape: tuple[int, ...], axes: str, like: Tensor) -> Tensor:
    """Return a batched tensor of bools. Zeros and ones are accepted too."""
    tensor = batched(name, value, shape, axes, like)
    if tensor.dtype != torch.bool:
        refuse_unless((tensor == 0) | (tensor == 1), name, tensor, "use true or false")
    return tensor.bool()


def labels(
    name: str, value: Any, shape: tuple[int, ...], count: int, like: Tensor, *, least: int = 0
) -> Tensor:
    """Return batched int64 labels, from `least` to `count` − 1."""
    tensor = batched(name, value, shape, "drops, users", like)
    if tensor.is_floating_point() or tensor.dtype == torch.bool:
        raise InputError(f"{name} has dtype {tensor.dtype}; pilot labels must be integers")
    tensor = tensor.long()
    fix = f"with {count} pilots, labels run from 0 to {count - 1}"
    refuse_unless((tensor >= least) & (tensor < count), name, tensor, fix)
    return tensor


def refuse_unless(good: Tensor, name: str, tensor: Tensor, fix: str) -> None:
    """Raise InputError with the index and value of the first entry where `good` is false."""
    if not good.all():
        index = first_false(good)
        raise InputError(f"{name}{list(index)} is {tensor[index].item():g}; {fix}")


def first_false(good: Tensor) -> tuple[int, ...]:
    """The index of the first false entry."""
    flat = int(good.flatten().byte().argmin())
    return tuple(int(i) for i in np.unravel_index(flat, good.shape))
