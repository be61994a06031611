"""Shadowing that each user keeps, whoever else joins or leaves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.core.checks import InputError
from cfgpu.numerics.rng import Stream

_WAVES = 256


@dataclass(frozen=True)
class PersonalStream(Stream):
    """A draw whose last axis is the users takes each user's numbers from a stream of its own."""

    users: tuple[str, ...]

    def uniform(self, *shape: int, dtype: torch.dtype) -> Tensor:
        return self._drawn(Stream.uniform, shape, dtype)

    def normal(self, *shape: int, dtype: torch.dtype) -> Tensor:
        return self._drawn(Stream.normal, shape, dtype)

    @property
    def common(self) -> Stream:
        """The numbers that belong to no user."""
        return Stream(self.seed, self.index, self.name)

    def _drawn(self, draw: Callable[..., Tensor], shape: tuple[int, ...], dtype: Any) -> Tensor:
        if shape[-1:] != (len(self.users),):
            return draw(self.common, *shape, dtype=dtype)
        own = (self.common.child(f"user {name}") for name in self.users)
        return torch.stack([draw(stream, *shape[:-1], dtype=dtype) for stream in own], -1)


def valid_names(names: Any, count: int) -> tuple[str, ...]:
    listed = names.tolist() if hasattr(names, "tolist") else names
    if not isinstance(listed, list | tuple | range) or len(listed) != count:
        raise InputError(f"user_names must list {count} names or numbers, one for each user")
    texts = tuple(map(str, listed))
    if len(set(texts)) < count:
        twice = next(name for name in texts if texts.count(name) > 1)
        raise InputError(f"user_names has {twice} twice; give each user a name of its own")
    return texts


def field_at(
    points: Float[Tensor, "drops points 2"],
    fields: int,
    wrap_m: float | None,
    half_m: float,
    stream: Stream,
) -> Float[Tensor, "drops fields points"]:
    """Random maps of unit variance, whose correlation halves with every `half_m` of distance.

    Each is a sum of waves, so its value at a point does not depend on the other points. The
    spectrum of exp(−d / L) in a plane has the radial distribution 1 − 1 / sqrt(1 + L² ω²).
    """
    size, turn, phase = stream.uniform(3, fields * _WAVES, dtype=torch.float64).unbind(1)
    radius = (size.pow(-2) - 1).sqrt() * math.log(2) / half_m
    frequency = torch.view_as_real(torch.polar(radius, math.tau * turn))
    if wrap_m is not None:  # whole waves fit around the area
        frequency = (frequency * (wrap_m / math.tau)).round() * (math.tau / wrap_m)
    waves = (frequency @ points.detach().double().mT + math.tau * phase[..., None]).cos()
    return (waves.unflatten(1, (fields, _WAVES)).sum(2) * math.sqrt(2 / _WAVES)).to(points.dtype)


def field_bytes(fields: int, points: int) -> int:
    return 8 * fields * _WAVES * (2 * points + 12)
