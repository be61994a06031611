"""Hand-made repulsions: how good it is for two users to share a pilot."""

from typing import Any

import torch
from torch import Tensor

from cfgpu.assignment.group_model import GroupModel, model_for
from cfgpu.assignment.swap_search import Repulsion, valid_repulsion
from cfgpu.base import tensors
from cfgpu.base.checks import InputError, one_of
from cfgpu.base.guarded import over
from cfgpu.base.plugins import if_named, resolve
from cfgpu.base.system import System
from cfgpu.link.estimation import Channel
from cfgpu.network.drops import Drops, user_positions
from cfgpu.network.geometry import pairwise_distance

_NEAREST_M = 1.0
_FAINTEST_SNR = 1e-12


def euclidean(drops: Drops, system: System, *, features: Any = "positions") -> Repulsion:
    """The paper's: the distance between users' features.

    `features` is "positions" (wrapped where the area wraps), "gains" (in dB, to every AP), a
    (D, K, F) tensor, or a callable `(drops, system)` that returns one.
    """
    if isinstance(features, str):
        if one_of("features", features, ("positions", "gains")) == "positions":
            return pairwise_distance(user_positions(drops, "the Euclidean distance"), drops.wrap_m)
        features = 10 * Channel(drops, system).snr.mT.clamp_min(_FAINTEST_SNR).log10()
    points = tensors.as_tensor(
        "features", features(drops, system) if callable(features) else features
    )
    shape = (len(drops), drops.users, max(1, points.shape[-1] if points.ndim else 1))
    points = tensors.batched("features", points, shape, "drops, users, features", drops.gain)
    tensors.refuse_unless(points.isfinite(), "features", points, "features must be finite")
    return pairwise_distance(points.to(drops.gain.dtype), None)


def inverse_distance(drops: Drops, system: System) -> Repulsion:
    """−1/d², which cares most about the nearest co-pilot user."""
    distance = pairwise_distance(user_positions(drops, "inverse_distance"), drops.wrap_m)
    return _off_diagonal(-distance.clamp_min(_NEAREST_M).pow(-2))


def ap_overlap(drops: Drops, system: System) -> Repulsion:
    """Minus the inner product of the users' normalised sqrt(β): few APs in common."""
    total = drops.gain.sum(1, keepdim=True)
    direction = over(drops.gain, total, total > torch.finfo(total.dtype).tiny).sqrt()
    overlap = direction.mT @ direction
    return _off_diagonal(-(overlap + overlap.mT) / 2)


def pair_loss(drops: Drops, system: System, *, power: str = "max_min") -> Repulsion:
    """Minus what two users lose if they alone share a pilot, against nobody sharing."""
    return pair_loss_of(model_for(drops, system, power))


def pair_loss_of(model: GroupModel) -> Repulsion:
    change = own_change(model, model.pair_sinr())
    return change + change.mT


def own_change(model: GroupModel, pair_sinr: Tensor) -> Tensor:
    """[k, j]: the change in k's part of the objective when j joins it."""
    user = torch.arange(model.drops.users, device=pair_sinr.device)[None, :, None]
    utility = model.utility(pair_sinr, user)
    return utility - utility.diagonal(dim1=1, dim2=2)[..., None]


REPULSIONS = {
    "euclidean": euclidean,
    "inverse_distance": inverse_distance,
    "ap_overlap": ap_overlap,
    "pair_loss": pair_loss,
}


def scores(repulsion: Any, drops: Drops, system: System, power: str, features: Any) -> Repulsion:
    """The scores of a repulsion given by name, import path, callable or (D, K, K) tensor."""
    if isinstance(repulsion, str) or callable(repulsion):
        function = resolve("repulsion", repulsion, REPULSIONS)
        options = if_named(function, power=power, features=features)
        if features is None:
            options.pop("features", None)
        elif "features" not in options:
            raise InputError("features are for repulsion=euclidean; drop one of the two options")
        repulsion = function(drops, system, **options)
        if any(function is ours for ours in REPULSIONS.values()):
            return repulsion
    shape = (len(drops), drops.users, drops.users)
    given = tensors.batched("repulsion", repulsion, shape, "drops, users, users", drops.gain)
    return valid_repulsion(given)


def _off_diagonal(values: Tensor) -> Tensor:
    values.diagonal(dim1=1, dim2=2).zero_()
    return values
