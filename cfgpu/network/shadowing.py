"""Shadowing that is correlated between nearby APs or users, as standard normal numbers.

Users who have names keep their shadowing when others join or leave. They draw from a
`PerUserStream`, and their correlated shadowing is read from a random map of the area. So is that of
users who move, who draw from a `MovingStream`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.network.geometry import pairwise_distance
from cfgpu.numerics import linalg
from cfgpu.numerics.rng import Stream

AP_SHADOWING_SHARE = 0.5
DECORRELATION_M = 100.0
USERS_DECORRELATION_M = 9.0
_WAVES = 256


def shadowing_of(
    kind: str,
    aps: Float[Tensor, "drops aps 2"],
    users: Float[Tensor, "drops users 2"],
    wrap_m: float | None,
    stream: Stream,
    decorrelation_m: float | None = None,
) -> Float[Tensor, "drops aps users"]:
    """Draw `shadowing=kind`. A model may say at what distance its correlation falls to 1/e.

    Otherwise it halves with every 100 m under "correlated" (Ngo et al. 2017), and with every 9 m
    under "users" (book, section 5.3).
    """
    half_m = decorrelation_m and decorrelation_m * math.log(2)
    if kind == "independent":
        if isinstance(stream, MovingStream) and decorrelation_m:
            stream = replace(stream, decorrelation_m=decorrelation_m)
        return stream.normal(aps.shape[1], users.shape[1], dtype=aps.dtype)
    if kind == "users":  # independent between APs
        return _correlated_fields(
            users, aps.shape[1], wrap_m, half_m or USERS_DECORRELATION_M, stream
        )
    if kind == "correlated":  # sqrt(δ) a[m] + sqrt(1 − δ) b[k]
        half_m, share = half_m or DECORRELATION_M, AP_SHADOWING_SHARE
        at_aps = _correlated_fields(aps, 1, wrap_m, half_m, stream.child("aps")).mT
        at_users = _correlated_fields(users, 1, wrap_m, half_m, stream.child("users"))
        return math.sqrt(share) * at_aps + math.sqrt(1 - share) * at_users
    return aps.new_zeros(())


def shadowing_bytes(kind: str, aps: int, users: int, stream: Stream) -> int:
    """The working memory of `shadowing_of` and of the gains, for one drop."""
    pairs = {"correlated": aps**2 + users**2, "users": users**2}.get(kind, 0)
    maps = {"correlated": 1, "users": aps}.get(kind, 0) * (type(stream) is not Stream)
    return 64 * aps * users + 40 * pairs + 8 * maps * _WAVES * (2 * (aps + users) + 12)


def _correlated_fields(
    points: Tensor, fields: int, wrap_m: float | None, half_m: float, stream: Stream
) -> Float[Tensor, "drops fields points"]:
    """Independent standard normal fields, whose correlation halves with every `half_m`."""
    if isinstance(stream, PerUserStream | MovingStream):
        return _random_maps(points, fields, wrap_m, half_m, stream.common)
    white = stream.normal(fields, points.shape[1], dtype=torch.float64).mT
    # On a wrapped area the matrix can be indefinite, so Cholesky will not do. The symmetric root
    # also does not depend on which eigenvectors a device's solver happens to return.
    correlation = torch.exp2(-pairwise_distance(points.detach().double(), wrap_m) / half_m)
    values, vectors = linalg.eigh(correlation)
    coloured = vectors @ (values.clamp_min(0).sqrt()[..., None] * (vectors.mT @ white))
    return coloured.to(points.dtype).mT.contiguous()


@dataclass(frozen=True)
class PerUserStream(Stream):
    """A stream in which each named user has separate numbers, if users are a draw's last axis."""

    users: tuple[str, ...]

    def uniform(self, *shape: int, dtype: torch.dtype) -> Tensor:
        return self._draw(Stream.uniform, shape, dtype)

    def normal(self, *shape: int, dtype: torch.dtype) -> Tensor:
        return self._draw(Stream.normal, shape, dtype)

    @property
    def common(self) -> Stream:
        """The ordinary stream, for numbers that belong to no user."""
        return Stream(self.seed, self.index, self.name)

    def _draw(self, draw: Callable[..., Tensor], shape: tuple[int, ...], dtype: Any) -> Tensor:
        if shape[-1:] != (len(self.users),):
            return draw(self.common, *shape, dtype=dtype)
        streams = (self.common.child(f"user {name}") for name in self.users)
        return torch.stack([draw(stream, *shape[:-1], dtype=dtype) for stream in streams], -1)


@dataclass(frozen=True)
class MovingStream(Stream):
    """The stream at one step of a track. Numbers whose last axis is users follow the movement:

        s ← a s + sqrt(1 − a²) w,    a = exp(−moved / decorrelation)        (Gudmundson 1991)

    Step 0 has the numbers of the ordinary stream.

    Attributes:
        before, after: s for all drops, at the last step and at this one, by the draw's name.
        rows: which of all drops this stream is for.
    """

    step: int
    moved_m: Float[Tensor, "all_drops users"]
    decorrelation_m: float
    before: dict[str, Tensor]
    after: dict[str, Tensor] = field(default_factory=dict)
    rows: Any = ...

    def __getitem__(self, which: slice | Tensor) -> "MovingStream":
        return replace(self, index=self.index[which], rows=which)

    @property
    def common(self) -> Stream:
        """The ordinary stream, for numbers that never change."""
        return Stream(self.seed, self.index, self.name)

    @property
    def news(self) -> Stream:
        """The stream of w."""
        return self.common.child(f"step {self.step}") if self.step else self.common

    def recursion(
        self, shape: tuple[int, ...], dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Tensor]:
        """a, the last s, and the place for the new s."""
        moved_m = self.moved_m[self.rows].to(dtype)
        if self.name not in self.after:
            self.after[self.name] = moved_m.new_empty(len(self.moved_m), *shape)
        after = self.after[self.name][self.rows]
        if self.name not in self.before:
            return torch.zeros_like(moved_m), after.zero_(), after
        return torch.exp(-moved_m / self.decorrelation_m), self.before[self.name][self.rows], after

    def normal(self, *shape: int, dtype: torch.dtype) -> Tensor:
        return self._followed(lambda stream: stream.normal(*shape, dtype=dtype), shape, dtype)

    def uniform(self, *shape: int, dtype: torch.dtype) -> Tensor:
        def as_normal(stream: Stream) -> Tensor:
            return torch.special.ndtri(stream.uniform(*shape, dtype=dtype))

        tiny = torch.finfo(dtype).eps
        return torch.special.ndtr(self._followed(as_normal, shape, dtype)).clamp(tiny, 1 - tiny)

    def _followed(self, draw: Callable[[Stream], Tensor], shape: Any, dtype: Any) -> Tensor:
        if shape[-1:] != self.moved_m.shape[1:]:
            return draw(self.common)
        kept, before, after = self.recursion(shape, dtype)
        kept = kept.view(len(kept), *[1] * (len(shape) - 1), -1)
        return after.copy_(kept * before + (1 - kept.square()).sqrt() * draw(self.news)).clone()


def _random_maps(
    points: Float[Tensor, "drops points 2"],
    fields: int,
    wrap_m: float | None,
    half_m: float,
    stream: Stream,
) -> Float[Tensor, "drops fields points"]:
    """Evaluate random maps of unit variance, whose correlation halves with every `half_m`.

    Each map is a sum of waves, so its value at a point does not depend on the other points. The
    spectrum of exp(−d / L) in a plane has the radial distribution 1 − 1 / sqrt(1 + L² ω²).
    """
    size, turn, phase = stream.uniform(3, fields * _WAVES, dtype=torch.float64).unbind(1)
    radius = (size.pow(-2) - 1).sqrt() * math.log(2) / half_m
    frequency = torch.view_as_real(torch.polar(radius, math.tau * turn))
    if wrap_m is not None:  # whole waves fit around the area
        frequency = (frequency * (wrap_m / math.tau)).round() * (math.tau / wrap_m)
    waves = (frequency @ points.detach().double().mT + math.tau * phase[..., None]).cos()
    return (waves.unflatten(1, (fields, _WAVES)).sum(2) * math.sqrt(2 / _WAVES)).to(points.dtype)
