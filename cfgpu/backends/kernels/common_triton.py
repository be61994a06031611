"""What the Triton kernels share.

No kernel reads what it has written, so there is nothing to race. Loops over a size that is an
argument are `while` loops, since the interpreter's `range` cannot take one.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))


def kernel(function: Callable[..., None]) -> Any:
    """Compile a kernel for its `constexpr`s alone, and not for its other arguments' values."""
    parameters = inspect.signature(function).parameters.items()
    free = [name for name, parameter in parameters if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=free, do_not_specialize_on_alignment=free)


@triton.jit
def program() -> tl.tensor:
    """The program's number, in 64 bits: a chunk of gains can hold more than 2³¹ numbers."""
    return tl.program_id(0).to(tl.int64)


@triton.jit
def first_of(chosen: tl.tensor, nobody: tl.tensor) -> tl.tensor:
    """The first index where a vector is true, or `nobody`, which must exceed every index."""
    return tl.min(tl.where(chosen, tl.arange(0, chosen.shape[0]), nobody))


@triton.jit
def count_of(chosen: tl.tensor) -> tl.tensor:
    return tl.sum(chosen.to(tl.int32))


@triton.jit
def places_of(chosen: tl.tensor) -> tl.tensor:
    """Each chosen user's index among the chosen users, and −1 for the others."""
    return tl.where(chosen, tl.cumsum(chosen.to(tl.int32), 0) - 1, -1)


@triton.jit
def users_at(place_of: tl.tensor, places: tl.tensor, nobody: tl.tensor) -> tl.tensor:
    """The user at each of these places, or `nobody`: the inverse of `places_of`."""
    user = tl.arange(0, place_of.shape[0])[None, :]
    return tl.min(tl.where(place_of[None, :] == places[:, None], user, nobody), 1)


@triton.jit
def picked(values: tl.tensor, places: tl.tensor) -> tl.tensor:
    """values[places], and zero beyond the end. `tl.gather` crashes some releases' compilers."""
    is_there = places[:, None] == tl.arange(0, values.shape[0])[None, :]
    return tl.sum(tl.where(is_there, values[None, :], 0), 1)


@triton.jit
def with_entries(
    vector: tl.tensor, place_of: tl.tensor, places: tl.tensor, values: tl.tensor
) -> tl.tensor:
    """Set the entries of the users at consecutive places. Values for the same place add up."""
    entries = tl.sum(tl.where(place_of[None, :] == places[:, None], values[:, None], 0.0), 0)
    return tl.where((place_of >= tl.min(places)) & (place_of <= tl.max(places)), entries, vector)


@triton.jit
def product(left: tl.tensor, right: tl.tensor, plus: tl.tensor) -> tl.tensor:
    """left · right + plus. By default Triton would multiply in TF32, which keeps three digits."""
    return tl.dot(left, right, plus, input_precision="ieee")


@triton.jit
def inverse_where(values: tl.tensor, where: tl.tensor) -> tl.tensor:
    """1 / values, and elsewhere zero."""
    return tl.where(where, 1 / tl.where(where, values, 1.0), 0.0)


@triton.jit
def tile_inverse(tile: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Gauss-Jordan elimination in place. M-matrices and definite ones need no pivoting."""
    p = 0
    while p < size:
        is_pivot = tl.arange(0, tile.shape[0]) == p
        row = tl.sum(tl.where(is_pivot[:, None], tile, 0.0), 0)
        column = tl.sum(tl.where(is_pivot[None, :], tile, 0.0), 1)
        row = tl.where(is_pivot, 1.0, row) / tl.sum(tl.where(is_pivot, row, 0.0))
        rest = tl.where(is_pivot[None, :], 0.0, tile) - column[:, None] * row[None, :]
        tile = tl.where(is_pivot[:, None], row[None, :], rest)
        p += 1
    return tile
