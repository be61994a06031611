"""Give drops to a user's own `function(drops, system)`."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cfgpu.core.checks import InputError
from cfgpu.core.own_code import call_own, name_of, placed_for
from cfgpu.core.system import System
from cfgpu.core.tensors import as_tensor
from cfgpu.network.drops import Drops, cloned


def call_on_copy(
    function: Callable[..., Any], drops: Drops, system: System, /, **keywords: Any
) -> Any:
    """Call a user's `function(drops, system)` on copies, in the dtype of any weights it has."""
    function, dtype = placed_for(function, drops.gain)
    return call_own(function, cloned(drops.to(dtype)), copy.copy(system), **keywords)


def matrices_from(
    function: Callable[..., Any], drops: Drops, system: System, /, **keywords: Any
) -> Tensor:
    """The function's matrix for each drop. If it returns a single one, it is called for each."""

    def matrices(some: Drops) -> Tensor:
        given = call_on_copy(function, some, system, **keywords)
        return as_tensor(f"the result of {name_of(function)}", given).clone()

    found = matrices(drops)
    is_single = found.ndim == 2 or (found.ndim == 3 and len(found) == 1)
    if not is_single or len(drops) == 1 or found.shape[-2] != drops.users:
        return found
    each = [matrices(drops[drop]) for drop in range(len(drops))]
    if any(own.shape[-2:] != found.shape[-2:] for own in each):
        raise InputError(
            f"{name_of(function)} gave shape {tuple(each[0].shape)} for one drop; it must give a "
            "matrix for each drop, with a row for each user"
        )
    return torch.stack([own.reshape(found.shape[-2:]) for own in each])
