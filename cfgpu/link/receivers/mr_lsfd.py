"""The weights of large-scale fading decoding (LSFD), for maximum ratio under Rayleigh fading.

LSFD weights each AP's output by its statistics (book, corollary 5.6 and theorem 5.4). In `mr`, user
k's combiner is then that of a user with the gains y in place of b[k] = ρu β[k]. With t = q / b,
which is the same for all users on a pilot, the y that maximises the SINR is (eq. 5.30)

    y = (b[k] − Σ_{j≠k} x[j] b[j]) / load

The sum is over k's pilot. The M × M matrix to invert is diagonal plus one term for each of those
users, so Woodbury's identity leaves a system the size of the group:

    x[i] + η[i] p[i] Σ_j x[j] <b[i], b[j]> = η[i] p[i] <b[i], b[k]>,   <u, v> = Σ_m N t u v / load
"""

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.numerics import linalg
from cfgpu.numerics.safe_math import divide_where

# [k, j] is η[j] as k's weights see it. One row stands for all users.
Counted = Float[Tensor, "drops users_or_1 users"]


def best_weights(channel: Rayleigh, counted: Counted) -> Float[Tensor, "drops aps users"]:
    """y, scaled to keep Σγ, by which `mr` tells who is heard."""
    load = linalg.product(channel.snr, counted.mT) + 1
    wanted = channel.snr
    if channel.pilots is not None:
        reliability = channel.served(channel.system.antennas * channel.per_received / load)
        coherent = channel.by_freshness(channel.contamination * counted)
        wanted = wanted - _part_to_cancel(channel, reliability.mT, coherent).mT
    weights, quality = wanted / load, channel.served(channel.quality).detach()
    usual, weighted = ((quality * y.detach()).sum(1, keepdim=True) for y in (channel.snr, weights))
    return weights * divide_where(usual, weighted, weighted > torch.finfo(load.dtype).tiny)


def _part_to_cancel(
    channel: Rayleigh, reliability: Float[Tensor, "drops users aps"], co_pilot_power: Tensor
) -> Float[Tensor, "drops users aps"]:
    """Σ_j x[j] b[j]: the part of a user's gains that its co-pilot users' gains explain."""
    snr = channel.snr.mT
    partners = channel.partners[..., min(1, channel.partners.shape[2] - 1) :]
    drop = torch.arange(len(snr), device=snr.device)[:, None, None]
    partners_snr = snr[drop, partners]
    weighted = (
        partners_snr * reliability[:, :, None] * co_pilot_power.gather(2, partners)[..., None]
    )
    system = linalg.product(weighted, partners_snr.mT)
    mix = linalg.solve(
        linalg.identity_like(system) + system, linalg.product(weighted, snr[..., None])
    )
    return linalg.product(mix.mT, partners_snr).squeeze(2)


def working_bytes(channel: Rayleigh) -> float:
    _, aps, users = channel.drops.gain.shape
    group = users if channel.is_soft else min(users, 3 * users / channel.system.pilots + 2)
    return 8 * users * (aps + users) * (3 * group + 10)
