"""The rules for each value of `serving=`, and the checks of a mask."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Bool, Shaped
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, needs_gradient, operation
from cfgpu.core import tensors
from cfgpu.core.checks import one_of, whole_number
from cfgpu.core.registry import YOUR_OWN
from cfgpu.link.ap_selection.competitive import competitive, strongest_users
from cfgpu.link.ap_selection.kernels import rules_numba
from cfgpu.link.fading.channel import Channel
from cfgpu.link.power.rules import downlink_shares
from cfgpu.numerics.groups import one_hot

# Gives the mask, or None where every AP serves every user.
ServingRule = Callable[[Channel], Shaped[Tensor, "drops aps users"] | None]
STRONGEST_APS = 10
# The kernel's work grows with the number of APs for each user. Above this, a sort is faster.
_MOST_BY_INSERTION = 128


def valid_serving(serving: Any, gain: Tensor) -> int | Tensor:
    """Check `serving`, and return it as a number of APs for each user or as a mask."""
    if isinstance(serving, numbers.Number) or getattr(serving, "ndim", None) == 0:
        return whole_number("serving", serving.item() if hasattr(serving, "item") else serving)
    return valid_mask("serving", serving, gain)


def valid_mask(name: str, value: Any, gain: Tensor) -> Shaped[Tensor, "drops aps users"]:
    """Return a boolean mask, or a soft one if it has other entries than 0 and 1, or a gradient."""
    mask = tensors.batched(name, value, gain.shape, "drops, aps, users", gain)
    if mask.dtype == torch.bool:
        return mask
    mask = tensors.powers(name, mask, gain.shape, "drops, aps, users", gain)
    return mask if needs_gradient(mask) or ((mask != 0) & (mask != 1)).any() else mask.bool()


def unserved_users(mask: Tensor, gain: Tensor) -> Bool[Tensor, "drops users"]:
    """Users whom no AP serves. An AP that has no gain to a user cannot serve it."""
    return ~((mask > 0) & (gain > 0)).any(1)


def warn_of_unserved_users(serving: Any, gain: Tensor, stacklevel: int) -> None:
    """Warn if a mask leaves users unserved."""
    if isinstance(serving, Tensor) and unserved_users(serving, gain).any():
        # No count in the text, so that Python shows it once in a loop over masks.
        warnings.warn(
            "some users are served by no AP. They get no rate and send no data, which raises the "
            "other users' rates. For a fair comparison, let each user's strongest AP serve it.",
            stacklevel=stacklevel + 1,
        )


def serving_rule(serving: Any) -> ServingRule:
    if isinstance(serving, Tensor) or callable(serving):  # the link puts a user's result there
        return lambda channel: channel.keys.serving
    if isinstance(serving, int):
        return lambda channel: strongest_aps(channel.drops.gain.detach(), serving)
    otherwise = f"give a number of APs for each user, or {YOUR_OWN}"
    return SERVING_RULES[one_of("serving", serving, SERVING_RULES, otherwise=otherwise)]


@operation
def strongest_aps(gain: Tensor, count: int) -> Bool[Tensor, "drops aps users"]:
    """Each user's `count` strongest APs, ties to the lowest index."""
    order = gain.argsort(dim=1, descending=True, stable=True)[:, :count]
    return torch.zeros_like(gain, dtype=torch.bool).scatter_(1, order, True)


def dcc(channel: Channel) -> Bool[Tensor, "drops aps users"] | None:
    """Dynamic cooperation clustering: the strongest user on each pilot, and the master APs."""
    if channel.pilots is None:  # every user is the strongest on a pilot of its own
        return None
    labels = channel.labels.argmax(-1) if channel.is_soft else channel.labels
    return clusters(channel.drops.gain.detach(), labels, channel.label_count)


@operation
def clusters(gain: Tensor, labels: Tensor, pilots: int) -> Bool[Tensor, "drops aps users"]:
    count, aps, users = gain.shape
    pilot, user = labels[:, None].expand_as(gain), torch.arange(users, device=gain.device)
    top = gain.new_zeros(count, aps, pilots).scatter_reduce_(2, pilot, gain, "amax")
    # Gains tie where path loss is flat, and an AP still serves one user on each pilot.
    contender = torch.where(gain == top.gather(2, pilot), user, users)
    winner = labels.new_full(top.shape, users).scatter_reduce_(2, pilot, contender, "amin")
    return (winner.gather(2, pilot) == user) | master_aps(gain)


def master_aps(gain: Tensor) -> Bool[Tensor, "drops aps users"]:
    """Each user's strongest AP."""
    return one_hot(gain.argmax(1), gain.shape[1]).mT


def largest_share(values: Tensor, share: float, dim: int) -> Bool[Tensor, "drops aps users"]:
    """The largest values along an axis, up to the first with which they hold `share` of the sum."""
    ordered, order = values.detach().double().sort(dim=dim, descending=True, stable=True)
    # From the small end, so that a share of 1 keeps the smallest too.
    from_here = ordered.flip(dim).cumsum(dim).flip(dim)
    is_needed = from_here > (1 - share) * from_here.narrow(dim, 0, 1)
    return torch.zeros_like(is_needed).scatter_(dim, order, is_needed)


def gain_share(channel: Channel) -> Bool[Tensor, "drops aps users"]:
    """A user's APs hold a share of its gain (Ngo, Tran, Duong, Matthaiou and Larsson 2018)."""
    return largest_share(channel.drops.gain, channel.keys.serving_share, dim=1)


def power_share(channel: Channel) -> Bool[Tensor, "drops aps users"]:
    """They hold a share of the amplitude that it would get from all APs (the same paper)."""
    amplitude = (downlink_shares(channel, "proportional").double() * channel.variance).sqrt()
    return largest_share(amplitude, channel.keys.serving_share, dim=1)


def threshold(channel: Channel) -> Bool[Tensor, "drops aps users"]:
    """The APs within some decibels of a user's strongest (Björnson and Sanguinetti 2020)."""
    gain = channel.drops.gain.detach()
    return gain >= 10 ** (-channel.keys.serving_threshold_db / 10) * gain.amax(1, keepdim=True)


def _load(channel: Channel) -> int:
    return channel.keys.ap_load or channel.system.pilots


SERVING_RULES: dict[str, ServingRule] = {
    "all": lambda channel: None,
    "strongest": lambda channel: strongest_aps(channel.drops.gain.detach(), STRONGEST_APS),
    "dcc": dcc,
    "gain_share": gain_share,
    "power_share": power_share,
    "threshold": threshold,
    "strongest_users": lambda channel: strongest_users(channel.drops.gain, _load(channel)),
    "competitive": lambda channel: competitive(channel.drops.gain, _load(channel)),
    # What a pilot search aims at in its place. `evaluate` then runs the search itself.
    "search": lambda channel: SERVING_RULES["competitive" if channel.keys.ap_load else "all"](
        channel
    ),
}


@strongest_aps.kernel(NUMBA, when=lambda gain, count: count <= _MOST_BY_INSERTION)
def _(gain: Tensor, count: int) -> Tensor:
    return _by_kernel(gain, min(count, gain.shape[1]), torch.empty(0, 0, dtype=torch.long), 0)


@clusters.kernel(NUMBA)
def _(gain: Tensor, labels: Tensor, pilots: int) -> Tensor:
    return _by_kernel(gain, 1, labels, pilots)


def _by_kernel(gain: Tensor, *rule: Any) -> Tensor:
    mask = gain.new_empty(gain.shape, dtype=torch.bool)
    launch(rules_numba.strongest, len(gain), gain, *rule, mask)
    return mask
