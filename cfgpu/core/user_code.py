"""Call a user's code so that it cannot change cfgpu's state, and say where its errors arose."""

import copy
import inspect
import random
import re
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from cfgpu.core.checks import USER_CODE_MARK, InputError

# How to read and to set each of torch's global settings that code commonly changes.
_TORCH_SETTINGS: list[tuple[Callable[[], Any], Callable[[Any], Any]]] = [
    (torch.get_default_dtype, torch.set_default_dtype),
    (torch.get_default_device, torch.set_default_device),
    (torch.is_grad_enabled, torch.set_grad_enabled),
    (torch.get_num_threads, torch.set_num_threads),
]


def call_user_code(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a user's function, then restore torch's settings. Pass it copies of shared tensors."""
    before = [read() for read, _ in _TORCH_SETTINGS]
    try:
        with attributed_to(name_of(function)):
            return function(*arguments, **keywords)
    finally:
        for (read, write), value in zip(_TORCH_SETTINGS, before, strict=True):
            if read() != value:
                write(value)


@contextmanager
def attributed_to(name: str) -> Iterator[None]:
    """Mark any exception with this name, so that the command line can report it in one line."""
    try:
        yield
    except Exception as error:
        vars(error).setdefault(USER_CODE_MARK, name)
        raise


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch for the block, then restore them."""
    generators = torch.default_generator, *torch.cuda.default_generators  # of the GPUs in use
    states = random.getstate(), np.random.get_state(), [one.get_state() for one in generators]
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    try:
        random.seed(seed)
        np.random.seed(seed)
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        for generator, state in zip(generators, states[2], strict=True):
            generator.set_state(state)


def name_of(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        return name_of(function.func)
    return getattr(function, "__name__", type(function).__name__)


def parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The parameters of a function, or of a module's `forward`."""
    return inspect.signature(getattr(function, "forward", function)).parameters


def accepted_keywords(function: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    """Keep the offered keywords that are parameters of the function."""
    named = parameters(function)
    return {name: value for name, value in offered.items() if name in named}


def check_signature(
    function: Callable[..., Any], count: int, wanted: str, /, **keywords: Any
) -> None:
    """Raise InputError unless the function takes `count` arguments and these keywords."""
    try:
        inspect.signature(getattr(function, "forward", function)).bind(*range(count), **keywords)
    except TypeError as error:
        raise InputError(f"{name_of(function)} must have the signature {wanted}: {error}") from None


def placed_for(function: Any, like: torch.Tensor) -> tuple[Any, torch.dtype]:
    """Return the function, copied to the device of `like` if need be, and its inputs' dtype.

    That is the dtype of its weights if it has any, and otherwise that of `like`.
    """
    weights = list(function.parameters()) if isinstance(function, nn.Module) else []
    if not weights:
        return function, like.dtype
    if weights[0].device != like.device:
        function = copy.deepcopy(function).to(like.device)
    if getattr(function, "takes_any_dtype", False):
        return function, like.dtype
    dtypes = {weight.dtype.to_real() for weight in weights}
    return function, dtypes.pop() if dtypes in ({torch.float32}, {torch.float64}) else like.dtype


def warn_of_retry(function: Callable[..., Any], error: Exception) -> None:
    """Report the error on the batch, which the retry would otherwise hide."""
    file = getattr(inspect.getmodule(function), "__file__", None)
    stack = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in stack if frame.filename == file]
    place = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    failure = f"{name_of(function)} failed on a batch of drops{place}:"
    cause = " ".join(f"{type(error).__name__}: {error}".split())
    warnings.warn(
        f"{failure} {cause}. It was called for one drop at a time instead, which is slower. "
        "If it is written for one drop, ignore this warning; if not, fix that error.",
        stacklevel=2,
    )
    # Once is enough, though the error's text may change with the sizes at each point of a sweep.
    warnings.filterwarnings("ignore", re.escape(failure))
