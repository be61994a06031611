"""Which APs serve which users."""

from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor

from cfgpu.base import tensors
from cfgpu.base.checks import InputError, one_of, whole_number
from cfgpu.base.groups import one_hot
from cfgpu.base.system import System
from cfgpu.network.drops import Drops, check_scenario

SERVING_RULES = ("all", "strongest", "book")
STRONGEST_APS = 10


def serving_mask(
    rule: str | int, drops: Drops, pilots: Any, system: System
) -> Bool[Tensor, "drops aps users"]:
    """The mask that a rule gives.

    Args:
        rule: "all"; a number n, for each user's n strongest APs; "strongest", for its ten
            strongest; or "book": each AP serves the strongest user on each pilot, and each user's
            strongest AP serves it too (Demir, Björnson and Sanguinetti 2021).
        pilots: (D, K) labels or "oracle". Only the book's rule reads them.
    """
    check_scenario(drops, system)
    check_rule(rule)
    gain = drops.gain.detach()
    if rule == "book" and not (isinstance(pilots, str) and pilots == "oracle"):
        labels = tensors.labels("pilots", pilots, (len(drops), drops.users), system.pilots, gain)
        return book_rule(gain, labels, system.pilots)
    if rule in ("all", "book"):  # under the oracle, every user is the strongest on its own pilot
        return torch.ones_like(gain, dtype=torch.bool)
    return strongest_aps(gain, STRONGEST_APS if rule == "strongest" else int(rule))


def check_rule(rule: object) -> None:
    """Refuse what is neither a rule's name nor a number of APs."""
    if isinstance(rule, str):
        one_of("serving", rule, SERVING_RULES, otherwise="give a number of APs for each user")
    elif rule is None:
        raise InputError(f"serving is missing; choose from {', '.join(SERVING_RULES)}")
    else:
        whole_number("serving", rule)


def strongest_aps(gain: Tensor, count: int) -> Bool[Tensor, "drops aps users"]:
    """Each user's `count` strongest APs, ties to the lowest index."""
    order = gain.argsort(dim=1, descending=True, stable=True)[:, :count]
    return torch.zeros_like(gain, dtype=torch.bool).scatter_(1, order, True)


def book_rule(gain: Tensor, labels: Tensor, pilots: int) -> Bool[Tensor, "drops aps users"]:
    count, aps, users = gain.shape
    pilot, user = labels[:, None].expand_as(gain), torch.arange(users, device=gain.device)
    top = gain.new_zeros(count, aps, pilots).scatter_reduce_(2, pilot, gain, "amax")
    # Gains tie where path loss is flat, and an AP still serves one user on each pilot.
    contender = torch.where(gain == top.gather(2, pilot), user, users)
    winner = labels.new_full(top.shape, users).scatter_reduce_(2, pilot, contender, "amin")
    return (winner.gather(2, pilot) == user) | one_hot(gain.argmax(1), aps).mT
