"""Small-scale fading for the receivers that have no closed form.

Only the estimates are drawn. Those of users on one pilot are multiples of one unit Gaussian vector,
and the estimation errors are averaged out exactly, which also lowers the sampling error.
"""

import math
from collections.abc import Iterator

import torch
from jaxtyping import Complex
from torch import Tensor

from cfgpu.base.rng import Stream
from cfgpu.link.estimation import Channel

# Realisations held at once. Part of how they are numbered, so changing it changes the draws.
BATCH = 8


def pilot_directions(channel: Channel) -> Iterator[Complex[Tensor, "drops batch aps N pilots"]]:
    """Yield CN(0, 1) draws in complex128, `channel.realisations` of them in all."""
    stream = Stream(channel.seed, channel.drops.index, "fading")
    shape = (channel.drops.aps, channel.system.antennas, channel.label_count)
    for done in range(0, channel.realisations, BATCH):
        count = min(BATCH, channel.realisations - done)
        parts = stream.child(done).normal(count, *shape, 2, dtype=torch.float64) / math.sqrt(2)
        yield torch.complex(parts[..., 0], parts[..., 1])


def energy(values: Tensor) -> Tensor:
    """|values|², without the square root that `abs` takes."""
    return values.real.square() + values.imag.square()
