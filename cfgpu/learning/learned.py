"""Repulsive clustering with the learned repulsion."""

import copy
from typing import Any

from torch.nn.functional import pad

from cfgpu.assignment.best_so_far import BestSoFar
from cfgpu.assignment.repulsions import pair_loss
from cfgpu.assignment.starts import NEWCOMER, Labels, Pinned
from cfgpu.assignment.swap_search import best_of_starts, local_optima
from cfgpu.base.checks import flag
from cfgpu.base.system import System
from cfgpu.learning.checkpoint import checkpoint_path, load
from cfgpu.learning.network import RepulsionNetwork
from cfgpu.link.evaluation import evaluate
from cfgpu.network.drops import Drops

UNTRAINED = "untrained"


def learned(
    drops: Drops,
    system: System,
    *,
    seed: int,
    power: str,
    checkpoint: Any = None,
    restarts: int = 32,
    balanced: bool = True,
    start: Labels | None = None,
    pinned: Pinned | None = None,
) -> Labels:
    """Run the swap search on the network's scores from several starts, and keep the best rate.

    The pair loss's own result competes too, so a network far from its training cannot do harm.
    `checkpoint` is a path, a `RepulsionNetwork`, or "untrained", the control that shows what
    learning adds. By default it is the shipped network for this power control. With
    `balanced=False` the search gets τ empty seats to swap with, so groups can differ in size.
    """
    hand_made = scores = pair_loss(drops, system, power=power)
    if isinstance(checkpoint, RepulsionNetwork):
        scores = copy.deepcopy(checkpoint).to(drops.gain.device, drops.gain.dtype)(drops, system)
    elif checkpoint != UNTRAINED:
        network = load(checkpoint_path(checkpoint, power)).network
        scores = network.to(drops.gain.device, drops.gain.dtype)(drops, system)
    search = (system.pilots, seed, drops.index)
    best = BestSoFar(best_of_starts(hand_made, *search, 1, start, pinned))
    best.offer(best.labels, evaluate(drops, best.labels, system, power=power).sinr)
    if not flag("balanced", balanced):
        seats = (0, system.pilots)
        scores = pad(scores, seats * 2)
        start = None if start is None else pad(start, seats, value=NEWCOMER)
        pinned = None if pinned is None else pad(pinned, seats)
    for found in local_optima(scores, *search, restarts, start, pinned):
        labels = found[:, : drops.users]
        best.offer(labels, evaluate(drops, labels, system, power=power).sinr)
    return best.labels
