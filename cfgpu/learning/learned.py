"""Repulsive clustering with the learned repulsion."""

import copy
from typing import Any

from cfgpu.assignment.best_so_far import BestSoFar
from cfgpu.assignment.repulsions import pair_loss
from cfgpu.assignment.starts import Labels, Pinned
from cfgpu.assignment.swap_search import best_of_starts, local_optima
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
    restarts: int = 16,
    start: Labels | None = None,
    pinned: Pinned | None = None,
) -> Labels:
    """Run the swap search on the network's scores from several starts, and keep the best rate.

    The pair loss's own result competes too, so a network far from its training cannot do harm.
    `checkpoint` is a path, a `RepulsionNetwork`, or "untrained", the control that shows what
    learning adds. By default it is the shipped network for this power control.
    """
    hand_made = scores = pair_loss(drops, system, power=power)
    if isinstance(checkpoint, RepulsionNetwork):
        scores = copy.deepcopy(checkpoint).to(drops.gain.device, drops.gain.dtype)(drops, system)
    elif checkpoint != UNTRAINED:
        network = load(checkpoint_path(checkpoint, power)).network
        scores = network.to(drops.gain.device, drops.gain.dtype)(drops, system)
    search = (system.pilots, seed, drops.index)
    best = BestSoFar(best_of_starts(hand_made, *search, 1, start, pinned))
    for labels in (best.labels, *local_optima(scores, *search, restarts, start, pinned)):
        best.offer(labels, evaluate(drops, labels, system, power=power).sinr)
    return best.labels
