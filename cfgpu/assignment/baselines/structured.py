"""Structured pilot assignment, after Attarifar et al. (2018).

Users are clustered by position, at most τ to a cluster, and get distinct pilots within a cluster.
Each cluster in turn takes the matching of users to pilots with the least Σ 1/d² to the co-pilot
users of the other clusters. A second pass revises the early clusters, which saw few such users.
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.repulsions import inverse_distance
from cfgpu.assignment.starts import NEWCOMER, Labels
from cfgpu.network.drops import user_positions
from cfgpu.network.geometry import shortest, squared_distance
from cfgpu.numerics.groups import group_members, min_cost_matching, one_hot

LLOYD_STEPS = 6
PASSES = 2


def structured(problem: Problem) -> Labels:
    """Cluster the users by position, and match each cluster's users to the pilots."""
    drops, system = problem.drops, problem.system
    users, pilots = drops.users, min(system.pilots, drops.users)
    clusters = -(-users // pilots)
    positions = user_positions(drops, "structured").double()
    cluster = _clusters(positions, clusters, pilots, drops.wrap_m)
    nearness = pad(-inverse_distance(drops).double(), (0, 0, 0, 1))
    labels = cluster.new_full((len(drops), users + 1), NEWCOMER)
    for _ in range(PASSES):
        for chosen in group_members(cluster, clusters, pilots).unbind(1):
            others = one_hot(labels.scatter_(1, chosen, NEWCOMER)[:, :users], pilots).double()
            cost = nearness.take_along_dim(chosen[..., None], 1) @ others
            labels.scatter_(1, chosen, min_cost_matching(cost))
    return labels[:, :users].contiguous()


def _clusters(
    points: Float[Tensor, "drops users 2"], count: int, capacity: int, wrap_m: float | None
) -> Labels:
    """k-means with a capacity. It starts from the first user, and adds the farthest each time."""
    centres, gap = points[:, :1], squared_distance(points, points[:, :1], wrap_m)
    for _ in range(1, count):
        farthest = points.take_along_dim(gap.argmax(1, keepdim=True), 1)
        centres = torch.cat([centres, farthest], 1)
        gap = gap.minimum(squared_distance(points, farthest, wrap_m))
    for _ in range(LLOYD_STEPS):
        seats = squared_distance(points, centres, wrap_m).repeat_interleave(capacity, 2)
        cluster = min_cost_matching(seats) // capacity
        offset = shortest(points - centres.take_along_dim(cluster[..., None], 1), wrap_m)
        inside = one_hot(cluster, count).double().mT
        centres = centres + inside @ offset / inside.sum(2, keepdim=True).clamp_min(1)
    return cluster
