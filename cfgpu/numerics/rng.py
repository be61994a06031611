"""Counter-based random numbers: Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

The key is the seed. The counter is (position, stream, drop number), so what a drop draws depends
on nothing else: not on the batch, the device, the threads or what was drawn before. This mapping
is part of the stored results' meaning and must never change.
"""

import math
import zlib
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, operation
from cfgpu.backends.gpu import TritonKernel, tiles
from cfgpu.numerics.kernels import rng_numba
from cfgpu.numerics.kernels.rng_numba import (
    KEY_STEPS,
    MULTIPLIERS,
    ROUNDS,
    UNIFORM_SHIFT,
    UNIFORM_STEP,
)

_WORD = 0xFFFFFFFF
_DRAW_WORDS, _TILE = TritonKernel("cfgpu.numerics.kernels.rng_triton", "draw_words"), 256


@dataclass(frozen=True)
class Stream:
    """A named sequence of random numbers for each drop. Every draw starts from its beginning."""

    seed: int
    index: Int[Tensor, "drops"]
    name: str

    @property
    def number(self) -> int:
        """The 32-bit number that stands for the name in the counter."""
        return zlib.crc32(self.name.encode())

    def __getitem__(self, which: slice | Tensor) -> "Stream":
        return replace(self, index=self.index[which])

    def child(self, name: object) -> "Stream":
        """An independent stream, for a second draw."""
        return replace(self, name=f"{self.name}/{name}")

    def words(self, count: int) -> Int[Tensor, "drops count"]:
        """Uniform integers in [0, 2³²)."""
        return philox_words(self.seed, self.number, self.index, math.ceil(count / 4))[:, :count]

    def pairs_at(self, place: Int[Tensor, "drops count"]) -> Int[Tensor, "drops words"]:
        """The `words` at 2 · place and 2 · place + 1, without drawing those in between."""
        index, stream = self.index[:, None], torch.full_like(place, self.number)
        counter = ((place >> 1) & _WORD, stream, index & _WORD, index >> 32)
        block = torch.stack(philox(counter, self.seed), -1)
        return block[..., 2:].where(place[..., None] % 2 == 1, block[..., :2]).flatten(1)

    def uniform(self, *shape: int, dtype: torch.dtype) -> Float[Tensor, "drops ..."]:
        """Uniform on the open interval (0, 1)."""
        return _to_uniform(self.words(math.prod(shape)), dtype).reshape(len(self.index), *shape)

    def normal(self, *shape: int, dtype: torch.dtype) -> Float[Tensor, "drops ..."]:
        """Standard normal."""
        count = math.prod(shape)
        normals = to_normal(self.words(count + count % 2), dtype)
        return normals[:, :count].reshape(len(self.index), *shape)

    def integers(self, count: int, below: int) -> Int[Tensor, "drops count"]:
        """Uniform on 0, ..., below − 1."""
        return (self.words(count) * below) >> 32

    def permutation(self, count: int) -> Int[Tensor, "drops count"]:
        """0, ..., count − 1 in random order."""
        return self.words(count).argsort(dim=-1, stable=True)


def _to_uniform(words: Tensor, dtype: torch.dtype) -> Tensor:
    return (words >> UNIFORM_SHIFT).to(dtype).add_(0.5).mul_(UNIFORM_STEP)


def to_normal(
    words: Int[Tensor, "drops count"], dtype: torch.dtype
) -> Float[Tensor, "drops count"]:
    """Box-Muller: each two words give two standard normal numbers."""
    size, turn = _to_uniform(words, dtype).unflatten(1, (-1, 2)).unbind(-1)
    radius, angle = size.contiguous().log_().mul_(-2).sqrt_(), turn * math.tau
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1).flatten(1)


@operation
def philox_words(seed: int, stream: int, index: Tensor, blocks: int) -> Int[Tensor, "drops words"]:
    """The first blocks of each drop's stream, of four words each."""
    position, index = torch.arange(blocks, device=index.device), index[:, None]
    counter = (position, torch.full_like(position, stream), index & _WORD, index >> 32)
    return torch.stack(philox(counter, seed), -1).flatten(1)


def philox(counter: tuple[Tensor, ...], key: int) -> tuple[Tensor, ...]:
    """Map a counter of four 32-bit words to four random words. Overflow in int64 is harmless."""
    a, b, c, d = torch.broadcast_tensors(*counter)
    low, high = key & _WORD, key >> 32
    for _ in range(ROUNDS):
        first, second = a * MULTIPLIERS[0], c * MULTIPLIERS[1]
        a = (second >> 32).bitwise_xor_(b).bitwise_xor_(low).bitwise_and_(_WORD)
        c = (first >> 32).bitwise_xor_(d).bitwise_xor_(high).bitwise_and_(_WORD)
        b, d = second, first
        low, high = (low + KEY_STEPS[0]) & _WORD, (high + KEY_STEPS[1]) & _WORD
    return a, b & _WORD, c, d & _WORD


@philox_words.kernel(NUMBA)
def _(seed: int, stream: int, index: Tensor, blocks: int) -> Tensor:
    words = index.new_empty(len(index), 4 * blocks)
    launch(rng_numba.draw_words, len(words), seed, stream, index, words)
    return words


@philox_words.kernel(TRITON)
def _(seed: int, stream: int, index: Tensor, blocks: int) -> Tensor:
    words, programs = index.new_empty(len(index), 4 * blocks), tiles(len(index) * blocks, _TILE)
    _DRAW_WORDS.launch(
        programs, index, words, seed, stream, len(index), blocks, warps=4, TILE=_TILE
    )
    return words
