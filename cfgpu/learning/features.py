"""What the repulsion network is shown: physics that holds at any M, K and τ.

Every input is a sum or an extreme over APs, so their order does not matter.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.repulsions import ap_overlap
from cfgpu.assignment.surrogate import group_model
from cfgpu.core.system import System
from cfgpu.network.drops import Drops, snr_of
from cfgpu.network.geometry import pairwise_distance, squared_distance
from cfgpu.numerics.guarded import divide_where

USER_FEATURES, PAIR_FEATURES = 7, 6
# Changes of a user's SINR below this share hardly matter; the inputs are logarithmic above it.
_SMALL_CHANGE = 0.01


class Features(NamedTuple):
    """The inputs. Pair entries [k, j] describe what user j does to user k."""

    user: Float[Tensor, "drops users features"]
    pair: Float[Tensor, "drops users users features"]
    loss: Float[Tensor, "drops users users"]  # k's part of the pair loss, over a user's mean worth
    rise: Float[Tensor, "drops users users"]  # the logarithm of the factor by which k's SINR falls


@torch.no_grad()
def features(drops: Drops, system: System, power: str) -> Features:
    model, _ = group_model(Problem.of(drops, system, power=power))
    pairs = model.pair_outcome()
    paired = pairs.sinr
    alone = paired.diagonal(dim1=1, dim2=2)
    user = torch.arange(drops.users, device=alone.device)[None]
    worth = model.utility(alone, user).abs()
    average = worth.mean(1, keepdim=True)
    loss = -divide_where(model.own_change(pairs), average[..., None], average[..., None] > 0)
    rise = _log(alone, 1e-30)[..., None] - _log(paired, 1e-30)

    snr = snr_of(drops, system)
    strength = snr.sum(1)
    apart, from_ap, located = _geometry(drops)
    per_user = [
        _log(alone),
        _log(model.power),
        _log(divide_where(worth, average, average > 0)),
        _log(strength),
        divide_where(snr.amax(1), strength, strength > 0),
        from_ap,
        located,
    ]
    harm, weighted = ((values / _SMALL_CHANGE).asinh() for values in (rise, loss))
    per_pair = [harm, harm.mT, weighted, weighted.mT, _log(-ap_overlap(drops)), apart]
    return Features(torch.stack(per_user, -1) / 2, torch.stack(per_pair, -1) / 2, loss, rise)


def _geometry(drops: Drops) -> tuple[Tensor, Tensor, Tensor]:
    """The users' distances to each other and to their nearest APs, and whether these are known."""
    zeros = torch.zeros_like(drops.gain[:, 0])
    if drops.user_positions is None or drops.ap_positions is None:
        return zeros[..., None].expand(-1, -1, drops.users), zeros, zeros
    apart = pairwise_distance(drops.user_positions, drops.wrap_m)
    nearest = (
        squared_distance(drops.user_positions, drops.ap_positions, drops.wrap_m).amin(2).sqrt()
    )
    return (apart / 250 + 0.04).log(), (nearest / 50 + 0.2).log(), zeros + 1


def _log(values: Tensor, floor: float = 1e-5) -> Tensor:
    return values.clamp_min(floor).log()
