"""Repulsive clustering (Mohebi, Zanella and Zorzi 2022)."""

from typing import Any

from cfgpu.assignment import repulsions
from cfgpu.assignment.starts import Labels, Pinned
from cfgpu.assignment.swap_search import best_of_starts
from cfgpu.base.system import System
from cfgpu.network.drops import Drops


def repulsive(
    drops: Drops,
    system: System,
    *,
    seed: int,
    power: str,
    repulsion: Any = "euclidean",
    features: Any = None,
    restarts: int = 1,
    start: Labels | None = None,
    pinned: Pinned | None = None,
) -> Labels:
    """Balanced groups that no single swap makes more repulsive."""
    scores = repulsions.scores(repulsion, drops, system, power, features)
    return best_of_starts(scores, system.pilots, seed, drops.index, restarts, start, pinned)
