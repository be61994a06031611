"""After Zhang et al. 2018."""

from cfgpu.assignment.greedy import greedy
from cfgpu.assignment.literature.placement import place_in_turn
from cfgpu.assignment.repulsions import inverse_distance
from cfgpu.assignment.starts import Labels, Pinned
from cfgpu.base.system import System
from cfgpu.network.drops import Drops, user_positions


def location_greedy(
    drops: Drops,
    system: System,
    *,
    seed: int,
    rounds: int = 5,
    start: Labels | None = None,
    pinned: Pinned | None = None,
) -> Labels:
    """`greedy`, from a start in which each user in turn takes the pilot with the least Σ 1/d²."""
    user_positions(drops, "location_greedy")
    spread_out = place_in_turn(-inverse_distance(drops, system), system.pilots, start)
    return greedy(drops, system, seed=seed, rounds=rounds, start=spread_out, pinned=pinned)
